"""Poses over time, and the tree of frames that a recording's TF messages describe."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.pointcloud2 import stamp_seconds
from fracgm_ros.io.recordings import DamagedError, Recording
from fracgm_ros.io.recordings.messages import TF_TYPE
from fracgm_ros.io.trajectories import QUATERNION_TOLERANCE, poses_from_rows

# Seconds within which two stamps are the same one, rounded: files keep three decimals or more.
STAMP_TOLERANCE = 1e-3
# No pose is made up across a gap longer than both MAX_GAP seconds and so many usual periods.
MAX_GAP, MAX_GAP_PERIODS = 0.5, 5


class Trajectory:
    """A frame's (N, 4, 4) poses in its parent at (N,) stamps; or one pose for all time."""

    def __init__(self, stamps: Array, poses: Array, static: bool = False) -> None:
        self.stamps, first = np.unique(stamps, return_index=True)
        self.period = float(np.median(np.diff(self.stamps))) if len(first) > 1 else 0.0
        self.poses, self.static = poses[-1:] if static else poses[first], static

    def at(self, stamps: Array) -> Array:
        """Return (M, 4, 4) poses, interpolated linearly and by slerp; NaN where there are none."""
        if self.static or not len(stamps):
            return np.tile(self.poses[0], (len(stamps), 1, 1))
        after = np.minimum(np.searchsorted(self.stamps, stamps), len(self.stamps) - 1)
        before = np.maximum(after - 1, 0)
        since, until = stamps - self.stamps[before], self.stamps[after] - stamps
        gap = since + until
        share = np.clip(np.nan_to_num(since) / np.where(gap > 0, gap, np.inf), 0, 1)[:, None]
        start, end = (Rotation.from_matrix(self.poses[i, :3, :3]) for i in (before, after))
        rotation = Rotation.from_rotvec(share * (start.inv() * end).as_rotvec())
        poses: Array = self.poses[before]
        poses[:, :3, :3] = (start * rotation).as_matrix()
        poses[:, :3, 3] += share * (self.poses[after, :3, 3] - poses[:, :3, 3])

        longest_gap = max(MAX_GAP, MAX_GAP_PERIODS * self.period)
        between = (since >= 0) & (until >= 0) & (gap <= longest_gap)
        poses[~(between | (np.minimum(abs(since), abs(until)) <= STAMP_TOLERANCE))] = np.nan
        return poses


@dataclass(frozen=True)
class FrameTree:
    """For each frame, its parent and its trajectory in that parent."""

    edges: dict[str, tuple[str, Trajectory]]

    def ancestors(self, frame: str) -> list[str]:
        """Return the frame, its parent, and so on up to the root."""
        chain = [frame]
        while chain[-1] in self.edges and self.edges[chain[-1]][0] not in chain:
            chain.append(self.edges[chain[-1]][0])
        return chain

    def joins(self, a: str, b: str) -> bool:
        """Return whether two frames are in one tree."""
        return not set(self.ancestors(a)).isdisjoint(self.ancestors(b))

    def moving(self) -> dict[str, Trajectory]:
        """Return the frames that move in their parents."""
        return {
            frame: trajectory
            for frame, (_, trajectory) in self.edges.items()
            if not trajectory.static
        }

    def fixed_to(self, frame: str) -> list[str]:
        """Return the frame, and all that only static transforms join it to."""
        fixed = FrameTree({child: edge for child, edge in self.edges.items() if edge[1].static})
        frames = [*fixed.ancestors(frame), *(f for f in fixed.edges if fixed.joins(f, frame))]
        return list(dict.fromkeys(frames))

    def lookup(self, a: str, b: str, stamps: Array) -> Array:
        """Return (M, 4, 4) ``T_a_b`` at these stamps; NaN where the tree does not say."""
        common = next((frame for frame in self.ancestors(a) if frame in self.ancestors(b)), None)
        if common is None:
            return np.full((len(stamps), 4, 4), np.nan)
        T_a_b: Array = inverses(self._in(common, a, stamps)) @ self._in(common, b, stamps)
        return T_a_b

    def at_or_newest(self, a: str, b: str, stamp: float | None) -> Array | None:
        """Return ``T_a_b`` at a stamp, or for None at the newest; None if the tree does not say."""
        if stamp is None:
            chain = set(self.ancestors(a)) ^ set(self.ancestors(b))
            stamp = min((t.stamps[-1] for f, t in self.moving().items() if f in chain), default=0)
        T_a_b: Array = self.lookup(a, b, np.array([stamp]))[0]
        return T_a_b if np.isfinite(T_a_b).all() else None

    def _in(self, ancestor: str, frame: str, stamps: Array) -> Array:
        poses = np.tile(np.eye(4), (len(stamps), 1, 1))
        while frame != ancestor:
            frame, trajectory = self.edges[frame]
            poses = trajectory.at(stamps) @ poses
        return poses


def inverses(poses: Array) -> Array:
    """Return the inverse of each of (N, 4, 4) rigid transforms."""
    result = poses.copy()
    result[:, :3, :3] = poses[:, :3, :3].transpose(0, 2, 1)
    result[:, :3, 3] = -np.einsum("nij,nj->ni", result[:, :3, :3], poses[:, :3, 3])
    return result


def tf_topics(recording: Recording) -> list[str]:
    """Return the names of /tf and /tf_static, in any namespace."""
    topics = [topic.name for topic in recording.topics.values() if topic.type == TF_TYPE]
    return [name for name in topics if name.split("/")[-1] in ("tf", "tf_static")]


def read_tf(recording: Recording) -> FrameTree:
    """Return the tree of /tf and /tf_static."""
    topics = tf_topics(recording)
    return merged(read_trees(recording, topics).values() if topics else ())


def merged(trees: Iterable[FrameTree]) -> FrameTree:
    """Return one tree; the last one that gives a frame a parent counts."""
    return FrameTree({frame: edge for tree in trees for frame, edge in tree.edges.items()})


def read_trees(recording: Recording, topics: Collection[str]) -> dict[str, FrameTree]:
    """Return what each TF, Odometry or pose topic says, in one pass. An unnamed frame is ""."""
    rows: dict[tuple[str, str, str], array[float]] = defaultdict(lambda: array("d"))
    with suppress(DamagedError):  # The pass over the clouds reports it.
        for record in recording.records(topics):
            with suppress(InputError):
                for stamped, position, rotation in _poses_in(record.decode()):
                    frames = stamped.header.frame_id, getattr(stamped, "child_frame_id", "")
                    row = rows[record.topic, frames[0].lstrip("/"), frames[1].lstrip("/")]
                    row.extend([stamp_seconds(stamped), position.x, position.y, position.z])
                    row.extend([rotation.x, rotation.y, rotation.z, rotation.w])
    trees = {topic: FrameTree({}) for topic in topics}
    for (topic, parent, child), numbers in rows.items():
        values = np.array(numbers).reshape(-1, 8)
        values = values[np.isfinite(values).all(axis=1)]
        values = values[abs(np.linalg.norm(values[:, 4:], axis=1) - 1) <= QUATERNION_TOLERANCE]
        if len(values):
            # ROS 1 repeats fixed extrinsics on /tf.
            fixed = topic in tf_topics(recording) and (values[:, 1:] == values[0, 1:]).all()
            static = bool(fixed) or topic.endswith("tf_static")
            trajectory = Trajectory(values[:, 0], poses_from_rows(values[:, 1:]), static)
            trees[topic].edges[child] = parent, trajectory
    return trees


def _poses_in(message: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Yield each stamped pose of a message, with its position and its quaternion."""
    for stamped in getattr(message, "transforms", [message]):
        if hasattr(stamped, "transform"):
            yield stamped, stamped.transform.translation, stamped.transform.rotation
        else:
            pose = getattr(stamped.pose, "pose", stamped.pose)  # With or without a covariance.
            yield stamped, pose.position, pose.orientation
