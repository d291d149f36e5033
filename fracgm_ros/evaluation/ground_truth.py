"""Ground truth from a topic or a file, brought to the sensor's frame and the scans' stamps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.frames import (
    PoseTopics,
    fixed_to,
    look_up_all,
    poses_at,
    tf_topics,
    trajectory,
)
from fracgm_ros.evaluation.metrics import sensor_positions
from fracgm_ros.evaluation.scan_log import ScanLog
from fracgm_ros.evaluation.topics import listing
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.geodesy import east_north_up
from fracgm_ros.io.recordings import Recording, Topic
from fracgm_ros.io.recordings.messages import TF_TYPE
from fracgm_ros.io.trajectories import read_kitti_calibration, read_poses_or_positions, unrotated
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.time_cache import TimeCache

FIX_TYPE = "sensor_msgs/msg/NavSatFix"
POSITION_TYPES = (FIX_TYPE, "geometry_msgs/msg/PointStamped")
POSE_TYPES = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    TF_TYPE,
    *POSITION_TYPES,
)
KITTI_CAMERA = "camera"


@dataclass
class GroundTruth:
    """The poses of some body on the robot, and the frames that may join it to the sensor.

    Attributes:
        body: the frame whose poses these are; "" if nothing says.
        source: poses by stamp; (N, 4, 4) poses by scan number; or a TF topic's part of `tree`.
        T_camera_lidar: KITTI's calibration, if a calib.txt lies beside the poses or the scans.
        has_orientation: false if it holds positions alone, as poses without rotation.
        is_geodetic: whether its frame is east, north and up from its first fix.
        notes: what was assumed, for the user.
    """

    name: str
    body: str
    source: TimeCache | Array | FrameTree
    tree: FrameTree
    T_camera_lidar: Array | None = None
    has_orientation: bool = True
    is_geodetic: bool = False
    notes: list[str] = field(default_factory=list)

    def span(self) -> tuple[float, float]:
        """Return the first and the last stamp."""
        trajectories = (
            [self.source] if isinstance(self.source, TimeCache) else self.tree.moving().values()
        )
        stamps = np.concatenate([cache.stamps for cache in trajectories])
        return float(stamps.min()), float(stamps.max())

    def poses(self, log: ScanLog, mean_error: Callable[[Array], float]) -> Array:
        """Return the true (N, 4, 4) pose of the log's frame at each scan; NaN where unknown.

        Where nothing names the body, it is the candidate whose poses have the least `mean_error`.
        """
        stamps = log.stamps()
        if isinstance(self.source, FrameTree):
            self.body = self.body or self._body_on_tf(self.source, log)
            T_world_body = self._look_up_body(log.target_frame, stamps)
        elif isinstance(self.source, TimeCache):
            T_world_body = poses_at(self.source, stamps)
        else:
            T_world_body = self.source[[scan.number for scan in log.scans]]
        extrinsics = self._extrinsics(log.frame, stamps)

        def of_sensor(name: str) -> Array:
            if self.has_orientation:
                poses: Array = T_world_body @ extrinsics[name]
                return poses
            segments = log.column("segment")
            return sensor_positions(log.poses(), T_world_body, extrinsics[name], segments)

        body = min(extrinsics, key=lambda name: mean_error(of_sensor(name)))
        if len(extrinsics) > 1:
            self.notes.append(
                f"The ground truth names no frame. Of {', '.join(extrinsics)}, it fits {body} best "
                "and is taken as the pose of that; --ground-truth-frame decides instead."
            )
        return of_sensor(body)

    def _body_on_tf(self, topic: FrameTree, log: ScanLog) -> str:
        """Return the sensor if the topic places it, else the only frame that the topic moves."""
        frames = list(topic.moving() or topic.edges)
        above_sensor = self.tree.ancestors(log.frame)
        joins_pair = log.target_frame != log.frame and self.tree.joins(log.target_frame, log.frame)
        if joins_pair or set(frames) & set(above_sensor):
            return log.frame
        if len(frames) > 1:
            raise InputError(
                f"{self.name} does not lead to frame {log.frame!r}; "
                f"name one of {', '.join(frames)} with --ground-truth-frame"
            )
        return frames[0]

    def _look_up_body(self, target_frame: str, stamps: Array) -> Array:
        """Return the body's poses in a pair's target frame, else in the root of the tree."""
        in_target = target_frame != self.body and self.tree.joins(target_frame, self.body)
        world = target_frame if in_target else self.tree.ancestors(self.body)[-1]
        if world == self.body:
            raise InputError(
                f"{self.name} gives no pose of {self.body!r}, only of {', '.join(self.tree.edges)}"
            )
        return look_up_all(self.tree, world, self.body, stamps)

    def _extrinsics(self, sensor: str, stamps: Array) -> dict[str, Array]:
        """Return ``T_body_sensor`` for each frame that the body may be."""
        if self.T_camera_lidar is not None and self.body in ("", KITTI_CAMERA):
            return {KITTI_CAMERA: self.T_camera_lidar} | ({} if self.body else {sensor: np.eye(4)})
        if self.body and not self.tree.joins(self.body, sensor):
            self.notes.append(
                f"No transform joins {self.body!r}, the ground truth's frame, to {sensor!r}: "
                "they are taken to be the same. Record /tf_static to account for the extrinsics."
            )
            return {self.body: np.eye(4)}
        bodies = [self.body] if self.body else fixed_to(self.tree, sensor)
        return {body: look_up_all(self.tree, body, sensor, stamps) for body in bodies}


class TruthReader:
    """Reads the topic, or else the file, called `name`. Raises InputError.

    The caller gives the messages of `topics` to its trees, and then calls `finish`.
    """

    def __init__(self, name: str, body: str, recording: Recording, scans: Topic) -> None:
        """`body` is the frame whose poses it holds, or "" to find out."""
        self._name, self._body, self._topic = name, body.lstrip("/"), recording.topic(name)
        topic, self._from_file = self._topic, None
        if topic is None and Path(name).exists():
            self._from_file = _from_file(Path(name), self._body, recording, scans)
        elif topic is None or topic.type not in POSE_TYPES:
            usable = listing(t for t in recording.topics.values() if t.type in POSE_TYPES)
            fault = f"is {topic.type}" if topic else "is neither a file nor a topic with messages"
            raise InputError(f"ground truth {name} {fault}; topics with poses: {usable}")
        self.topics = PoseTopics(
            recording, {*tf_topics(recording), *([topic.name] if topic else [])}
        )

    def finish(self) -> GroundTruth:
        """Return the truth in the messages so far."""
        name, body, topic = self._name, self._body, self._topic
        if topic is None:
            assert self._from_file is not None
            return replace(self._from_file, tree=self.topics.tf())
        own = self.topics.trees[topic.name]
        if not own.edges:
            raise InputError(f"ground truth {name} holds no valid pose or position")
        if topic.type == TF_TYPE:
            return GroundTruth(name, body, own, self.topics.tf(topic.name))
        child = max(own.edges, key=lambda frame: (frame == body, len(own.edges[frame][1].stamps)))
        cache, is_geodetic = own.edges[child][1], topic.type == FIX_TYPE
        if is_geodetic:
            stamps = np.array(cache.stamps)
            cache = trajectory(stamps, unrotated(east_north_up(poses_at(cache, stamps)[:, :3, 3])))
        kind = topic.type not in POSITION_TYPES, is_geodetic
        return GroundTruth(name, body or child, cache, self.topics.tf(), None, *kind)


def _from_file(path: Path, body: str, recording: Recording, scans: Topic) -> GroundTruth:
    stamps, poses, has_orientation, is_geodetic = read_poses_or_positions(path)
    folder = recording.folder
    calibration = (folder and folder.side_file("calib.txt")) or path.with_name("calib.txt")
    T_camera_lidar = read_kitti_calibration(calibration) if calibration.is_file() else None
    source: TimeCache | Array
    if stamps is None:
        with errors_about(path):
            source = (
                folder.rows_for_scans(poses) if folder else _one_for_each(poses, recording, scans)
            )
    elif folder and folder.stamps_assumed and len(stamps) == scans.count and stamps[0] == 0:
        source = poses  # Both count from 0, and only the scans' rate was a guess.
    else:
        source = trajectory(stamps, poses)
    kind = has_orientation, is_geodetic
    return GroundTruth(str(path), body, source, FrameTree(), T_camera_lidar, *kind)


def _one_for_each(poses: Array, recording: Recording, scans: Topic) -> Array:
    if len(poses) < scans.count or (len(poses) > scans.count and not recording.damage):
        raise InputError(
            f"has {len(poses)} poses without stamps, but there are {scans.count} scans; "
            "give one pose for each scan, or a TUM file"
        )
    return poses
