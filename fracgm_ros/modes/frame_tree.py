"""The tree of frames, as tf2 builds it. The node, evaluation and the tf2 stand-in all use it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fracgm_ros.geometry import Array, invert
from fracgm_ros.io.pointcloud2 import stamp_seconds
from fracgm_ros.io.trajectories import QUATERNION_TOLERANCE
from fracgm_ros.modes.stamped_cloud import frame_name
from fracgm_ros.modes.time_cache import ExtrapolationError, FrameError, TimeCache

# Seconds for which tf2 keeps transforms.
CACHE_TIME = 10.0
# Seconds by which the nearest transform may miss a stamp: if its frame moves, and if it never has.
MAX_AGE, MAX_RESTING_AGE = 0.05, 0.25


class FrameTree:
    """For each frame in `edges`, its one parent and its poses there."""

    def __init__(self, cache_time: float = CACHE_TIME) -> None:
        self.edges: dict[str, tuple[str, TimeCache]] = {}
        self._cache_time = cache_time

    def add(self, stamped: Any, static: bool) -> None:
        """Take a stamped transform or pose. As in tf2, it replaces another parent, or a static
        edge; and one that is not finite, not a rotation, or its own parent is ignored.
        """
        parent = frame_name(stamped.header.frame_id)
        child, row = frame_name(getattr(stamped, "child_frame_id", "")), _row_of(stamped)
        is_valid = math.isfinite(sum(row)) and abs(math.hypot(*row[3:]) - 1) <= QUATERNION_TOLERANCE
        if not is_valid or (child == parent and child):
            return
        known = self.edges.get(child)
        if known is None or known[0] != parent or known[1].static != static:
            known = self.edges[child] = parent, TimeCache(static, self._cache_time)
        known[1].insert(stamp_seconds(stamped), row)

    def clear(self) -> None:
        """Forget the poses of dynamic edges. Each frame keeps its parent."""
        for cache in self.moving().values():
            cache.clear()

    def moving(self) -> dict[str, TimeCache]:
        """Return the frames whose edges are dynamic."""
        return {frame: cache for frame, (_, cache) in self.edges.items() if not cache.static}

    def ancestors(self, frame: str) -> list[str]:
        """Return the frame, its parent, and so on up to the root."""
        chain = [frame]
        while chain[-1] in self.edges and self.edges[chain[-1]][0] not in chain:
            chain.append(self.edges[chain[-1]][0])
        return chain

    def top_dynamic_edge(self, frame: str, ancestor: str) -> TimeCache | None:
        """Return the last dynamic edge on the way from a frame up to its ancestor, if any."""
        chain = self.ancestors(frame)
        below = chain[: chain.index(ancestor)] if ancestor in chain else []
        caches = (self.edges[each][1] for each in reversed(below))
        return next((cache for cache in caches if not cache.static), None)

    def joins(self, a: str, b: str) -> bool:
        """Return whether two frames are in one tree."""
        return not set(self.ancestors(a)).isdisjoint(self.ancestors(b))

    def newest(self, a: str, b: str) -> float:
        """Return the last stamp for which all edges between two frames are known.

        It is infinite if they are all static. Raises FrameError.
        """
        caches = (cache for side in self._sides(a, b) for cache in side if not cache.static)
        return min((c.stamps[-1] if c.stamps else -math.inf for c in caches), default=math.inf)

    def is_imminent(self, a: str, b: str, stamp: float, max_lag: float) -> bool:
        """Return whether the edges between two frames lag behind a stamp, by at most `max_lag`."""
        if not self.joins(a, b):
            return False
        lag = stamp - self.newest(a, b)
        return 0 < lag <= max_lag or lag == math.inf  # After a jump back, nothing is known yet.

    def look_up(self, target: str, source: str, stamp: float) -> Array:
        """Return the 4x4 ``T_target_source`` at a stamp. Raises FrameError."""
        return self.compose(target, source, lambda cache: cache.at(stamp))

    def look_up_near(self, target: str, source: str, stamp: float) -> Array:
        """Do the same, but let a transform serve that only just misses the stamp."""

        def nearest(cache: TimeCache) -> Array:
            try:
                return cache.at(stamp, MAX_AGE)
            except ExtrapolationError:
                if cache.has_moved:
                    raise
                return cache.at(stamp, max(MAX_RESTING_AGE, 2 * cache.period()))

        return self.compose(target, source, nearest)

    def compose(self, target: str, source: str, pose_of: Callable[[TimeCache], Array]) -> Array:
        """Return ``T_target_source`` from one pose for each edge between. Raises FrameError."""
        ends = []
        for side in self._sides(target, source):
            ends.append(np.eye(4))
            for cache in side:
                ends[-1] = pose_of(cache) @ ends[-1]
        T_target_source: Array = invert(ends[0]) @ ends[1]
        return T_target_source

    def _sides(self, a: str, b: str) -> Iterator[list[TimeCache]]:
        """Yield the edges from each of two frames up to their common ancestor."""
        chains = self.ancestors(a), self.ancestors(b)
        common = next((frame for frame in chains[0] if frame in chains[1]), None)
        if common is None:
            raise FrameError(f"no transforms join {a!r} and {b!r}")
        for chain in chains:
            yield [self.edges[frame][1] for frame in chain[: chain.index(common)]]


def _row_of(stamped: Any) -> tuple[float, ...]:
    if hasattr(stamped, "transform"):
        t, q = stamped.transform.translation, stamped.transform.rotation
    else:
        pose = getattr(stamped.pose, "pose", stamped.pose)  # With or without a covariance.
        t, q = pose.position, pose.orientation
    return t.x, t.y, t.z, q.x, q.y, q.z, q.w
