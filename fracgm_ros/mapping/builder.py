"""A map that grows from odometry's scans. Its loops may be closed on another thread."""

from __future__ import annotations

import threading
from collections import deque

import numpy as np

from fracgm_ros.geometry import Array, invert
from fracgm_ros.mapping.chain import Chain, Link
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.mapping.loops import LoopCloser
from fracgm_ros.odometry.step import TrackedScan
from fracgm_ros.solver.motion import FREE_AXES

# Key frames that may wait with their whole views. Any more join the graph without a look for loops.
MOST_WAITING = 50


class MapBuilder:
    """One thread calls `take`, which never waits. Any may call the rest."""

    def __init__(self) -> None:
        self._chain, self._lock = Chain(), threading.Lock()
        self._waiting: deque[tuple[Link, Array]] = deque()
        self._closer: LoopCloser | None = None
        self._loops, self._is_planar = 0, False
        self._correction = np.eye(4)  # from the chain's frame into the graph's
        self._origin = self._T_map_graph = self._tilt = np.eye(4)

    @property
    def key_frames(self) -> int:
        """How many there are."""
        return self._chain.count

    @property
    def waiting(self) -> int:
        """The key frames that `close_loops` has yet to take."""
        return len(self._waiting)

    @property
    def loops(self) -> int:
        """How many were closed."""
        return self._loops

    def take(self, scan: TrackedScan, origin: Array | None = None) -> None:
        """Keep the scan that odometry has just accepted.

        The first scan's `origin` is its 4x4 pose in the map; None is the identity.
        """
        if self._chain.last is not None and self._chain.last.is_2d != scan.local_map.is_2d:
            with self._lock:  # A 3D lidar began with a few flat scans, which make no map.
                self._chain, self._closer, self._correction = Chain(), None, np.eye(4)
                self._waiting.clear()
        self._tilt = np.eye(4) if scan.tilt is None else scan.tilt
        if not self._chain.count:
            self._origin = self._origin if origin is None else origin
            self._T_map_graph = self._origin @ self._tilt.T
        if link := self._chain.add(scan):
            assert link.view is not None
            self._is_planar = np.array_equal(link.view.axes, FREE_AXES["planar"])
            link = link._replace(view=None) if self.waiting >= MOST_WAITING else link
            self._waiting.append((link, self._chain.pose))

    def T_map_odometry(self) -> Array:
        """Return what takes odometry's latest 4x4 pose into the map, with the loops so far."""
        if (last := self._chain.last) is None:
            return np.eye(4)
        key_pose = self._T_map_graph @ self._correction @ self._chain.pose
        T: Array = key_pose @ invert(last.pose) @ self._tilt
        return T

    def close_loops(self) -> None:
        """Add the key frames that wait to the graph, and look for their loops."""
        with self._lock:
            self._close_loops()

    def finish(self, solves: bool = True) -> FinishedMap | None:
        """Return the map so far, or None if there is none.

        Unless it `solves` the graph, the latest loops may be off by a voxel or two.
        """
        with self._lock:
            self._close_loops()
            if self._closer is None:
                return None
            graph = self._closer.graph
            if solves:
                graph.solve()
            poses, frames = self._T_map_graph @ graph.poses, [*self._closer.frames]
            scans = self._chain.trajectory(poses)
            return FinishedMap(frames, poses, *scans, graph.loops, graph.inliers())

    def _close_loops(self) -> None:
        for _ in range(self.waiting):
            link, chained = self._waiting.popleft()
            if self._closer is None:
                self._closer = LoopCloser(link.frame, self._is_planar)
            else:
                self._closer.add(*link)
            self._correction = self._closer.graph.poses[-1] @ invert(chained)
            self._loops = len(self._closer.graph.loops)
