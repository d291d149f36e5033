"""What a recording's TF and pose topics say, gathered while its clouds are read."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.pointcloud2 import stamp_seconds
from fracgm_ros.io.recordings import DamagedError, Recording
from fracgm_ros.io.recordings.messages import TF_TYPE
from fracgm_ros.io.trajectories import rows_from_poses
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.stamped_cloud import frame_name
from fracgm_ros.modes.time_cache import FrameError, TimeCache

# Seconds within which two stamps are the same one, rounded: files keep three decimals or more.
STAMP_TOLERANCE = 1e-3
# No pose is made up across a gap longer than both MAX_GAP seconds and so many usual periods.
MAX_GAP, MAX_GAP_PERIODS = 0.5, 5


def trajectory(stamps: Array, poses: Array) -> TimeCache:
    """Return the time cache of (N, 4, 4) poses at (N,) stamps in any order."""
    cache, rows = TimeCache(), rows_from_poses(poses).tolist()
    for index in np.argsort(stamps, kind="stable"):
        cache.insert(stamps[index], rows[index])
    return cache


def poses_at(cache: TimeCache, stamps: Array) -> Array:
    """Return (M, 4, 4) interpolated poses; NaN where there are none."""
    return _each(_sampler(cache), stamps)


def look_up_all(tree: FrameTree, target: str, source: str, stamps: Array) -> Array:
    """Return (M, 4, 4) ``T_target_source`` at these stamps; NaN where the tree does not say."""
    samplers = {cache: _sampler(cache) for _, cache in tree.edges.values()}
    return _each(lambda t: tree.compose(target, source, lambda cache: samplers[cache](t)), stamps)


def _sampler(cache: TimeCache) -> Callable[[float], Array]:
    max_gap = max(MAX_GAP, MAX_GAP_PERIODS * cache.period())
    return lambda stamp: cache.at(stamp, STAMP_TOLERANCE, max_gap)


def _each(pose_at: Callable[[float], Array], stamps: Array) -> Array:
    poses = np.full((len(stamps), 4, 4), np.nan)
    for index, stamp in enumerate(stamps.tolist()):
        with suppress(FrameError):
            poses[index] = pose_at(stamp)
    return poses


def fixed_to(tree: FrameTree, frame: str) -> list[str]:
    """Return the frame, and all that only static transforms join it to."""
    fixed = FrameTree()
    fixed.edges = {child: edge for child, edge in tree.edges.items() if edge[1].static}
    frames = [*fixed.ancestors(frame), *(f for f in fixed.edges if fixed.joins(f, frame))]
    return list(dict.fromkeys(frames))


def tf_topics(recording: Recording) -> list[str]:
    """Return the names of /tf and /tf_static, in any namespace."""
    topics = [topic.name for topic in recording.topics.values() if topic.type == TF_TYPE]
    return [name for name in topics if name.split("/")[-1] in ("tf", "tf_static")]


def add_message(tree: FrameTree, topic: str, message: Any) -> None:
    """Add each stamped pose of a TF, Odometry or pose message. An unnamed frame is "".

    A position alone becomes a pose without rotation. A NavSatFix's stays in degrees.
    """
    if (position := _position_alone(message)) is None:
        for stamped in getattr(message, "transforms", [message]):
            tree.add(stamped, static=topic.endswith("tf_static"))
    elif math.isfinite(sum(position)):
        parent, child = message.header.frame_id, getattr(message, "child_frame_id", "")
        if hasattr(message, "latitude"):  # Its header names the antenna.
            parent, child = "earth", parent
        _, cache = tree.edges.setdefault(frame_name(child), (frame_name(parent), TimeCache()))
        cache.insert(stamp_seconds(message), (*position, 0.0, 0.0, 0.0, 1.0))


def _position_alone(message: Any) -> tuple[float, float, float] | None:
    """Return the position in a message without an orientation; NaN for a receiver without a fix."""
    if hasattr(message, "latitude"):
        has_fix = message.status.status >= 0 and (message.latitude or message.longitude)
        altitude = message.altitude if math.isfinite(message.altitude) else 0.0
        return message.latitude if has_fix else math.nan, message.longitude, altitude
    point = getattr(message, "point", None)
    if hasattr(message, "pose"):
        pose = getattr(message.pose, "pose", message.pose)
        q = pose.orientation
        point = None if any((q.x, q.y, q.z, q.w)) else pose.position
    return None if point is None else (point.x, point.y, point.z)


class PoseTopics:
    """One whole tree for each of some topics, under `trees`."""

    def __init__(self, recording: Recording, topics: Collection[str]) -> None:
        self._tf = tf_topics(recording)
        self.trees = {topic: FrameTree(math.inf) for topic in topics}

    def read(self, recording: Recording) -> PoseTopics:
        """Fill the trees in a pass of their own."""
        with suppress(DamagedError):  # The pass over the clouds reports it.
            for record in recording.records(self.trees) if self.trees else ():
                with suppress(InputError):
                    add_message(self.trees[record.topic], record.topic, record.decode())
        return self

    def tf(self, *more: str) -> FrameTree:
        """Return one tree of TF and `more` topics; the last that gives a frame a parent counts."""
        merged = FrameTree(math.inf)
        for topic in (*self._tf, *more):
            edges = self.trees[topic].edges
            merged.edges.update(edges)
            for _, cache in edges.values() if topic in self._tf else ():
                cache.static |= not cache.has_moved  # ROS 1 repeats fixed extrinsics on /tf.
        return merged
