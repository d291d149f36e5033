"""A simulated drive as a ROS 2 bag with exact ground truth."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Final

import numpy as np
from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array, invert, rigid
from fracgm_ros.io.laser_scan import LASER_TYPE
from fracgm_ros.io.recordings import messages
from fracgm_ros.io.recordings.messages import NANOSECONDS, TF_TYPE, make, make_header
from fracgm_ros.io.trajectories import rows_from_poses
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan

POINTS_TOPIC, SCAN_TOPIC, TRUTH_TOPIC = "/points", "/scan", "/ground_truth"
WORLD, ODOM, BASE, SENSOR = "world", "odom", "base_link", "lidar"
# Seconds since 1970 of the first scan. Not 0, which tf2 takes to mean "the latest".
START = 1_700_000_000
# The lidar sits ahead of and above the base, and rotated, so that ignored extrinsics show.
SENSOR_OFFSET, SENSOR_YAW_DEG = (0.5, 0.0, 0.8), 10.0
# Of rosbag2's metadata. Version 9 spells QoS in a way that came after Humble.
BAG_VERSION: Final = 8


def sensor_on_base() -> Array:
    """Return the 4x4 ``T_base_sensor``."""
    return rigid(Rotation.from_euler("z", SENSOR_YAW_DEG, degrees=True).as_matrix(), SENSOR_OFFSET)


def write_bag(
    folder: Path,
    scans: Iterable[SimulatedScan],
    storage: str = "sqlite3",
    scanner: Lidar | None = None,
    others: Iterable[tuple[float, str, Any]] = (),
) -> None:
    """Write /points, /ground_truth (Odometry of base_link) and /tf_static to a new folder.

    With the 2D `scanner` that made them, the scans go on /scan instead. `others` are more
    messages, as rising (seconds, topic, message).
    """
    store, T_base_sensor, connections = messages.typestore(), sensor_on_base(), {}
    with Writer(folder, version=BAG_VERSION, storage_plugin=StoragePlugin[storage.upper()]) as bag:

        def write(seconds: float, topic: str, message: Any) -> None:
            kind, qos = message.__msgtype__, [_latched()] if topic == "/tf_static" else []
            if topic not in connections:
                connections[topic] = bag.add_connection(
                    topic, kind, typestore=store, offered_qos_profiles=qos
                )
            bag.write(connections[topic], _nanoseconds(seconds), store.serialize_cdr(message, kind))

        def of_scans() -> Iterator[tuple[float, str, Any]]:
            for scan in scans:
                time_ns = _nanoseconds(scan.stamp)
                yield scan.stamp, TRUTH_TOPIC, _odometry(time_ns, scan.pose @ invert(T_base_sensor))
                if scanner is None:
                    yield scan.stamp, POINTS_TOPIC, _cloud(time_ns, scan)
                else:
                    yield scan.stamp, SCAN_TOPIC, _laser_scan(time_ns, scan, scanner)

        write(0.0, "/tf_static", _tf(_nanoseconds(0.0), T_base_sensor, BASE, SENSOR))
        for entry in heapq.merge(others, of_scans(), key=lambda entry: entry[0]):
            write(*entry)


def wheel_messages(stamps: Array, poses: Array) -> Iterator[tuple[float, str, Any]]:
    """Yield /tf from odom to base_link for (N,) stamps and (N, 4, 4) poses."""
    for stamp, pose in zip(stamps.tolist(), poses, strict=True):
        yield stamp, "/tf", _tf(_nanoseconds(stamp), pose, ODOM, BASE)


def imu_messages(stamps: Array, rates: Array, forces: Array) -> Iterator[tuple[float, str, Any]]:
    """Yield /imu, in base_link, for (N,) stamps, (N, 3) rad/s and (N, 3) m/s^2."""
    for stamp, rate, force in zip(stamps.tolist(), rates, forces, strict=True):
        yield stamp, "/imu", messages.make_imu(make_header(_nanoseconds(stamp), BASE), rate, force)


def _nanoseconds(seconds: float) -> int:
    return START * NANOSECONDS + round(seconds * NANOSECONDS)


def _laser_scan(time_ns: int, scan: SimulatedScan, scanner: Lidar) -> Any:
    step, (x, y, _) = 2 * np.pi / scanner.columns, scan.points.T
    ranges = np.full(scanner.columns, np.inf, np.float32)
    beams = np.round((np.arctan2(y, x) + np.pi) / step).astype(int) % scanner.columns
    ranges[beams] = np.hypot(x, y)
    between = 0.0 if scan.times is None else 1 / (scanner.rate * scanner.columns)
    angles, limits = (-np.pi, np.pi - step, step), (0.05, scanner.max_range)
    header, timing = make_header(time_ns, SENSOR), (between, 1 / scanner.rate)
    return make(LASER_TYPE, header, *angles, *timing, *limits, ranges, np.empty(0, np.float32))


def _cloud(time_ns: int, scan: SimulatedScan) -> Any:
    header = make_header(time_ns, SENSOR)
    if scan.times is None:
        return messages.make_cloud(header, scan.points.astype(np.float32))
    values = np.column_stack([scan.points, scan.times]).astype(np.float32)
    return messages.make_cloud(header, values, ["x", "y", "z", "time"])


def _parts(transform: Array, position_type: str) -> tuple[Any, Any]:
    row = rows_from_poses(transform[None])[0].tolist()
    return make(position_type, *row[:3]), make("geometry_msgs/Quaternion", *row[3:])


def _tf(time_ns: int, T_parent_child: Array, parent: str, child: str) -> Any:
    transform = make("geometry_msgs/Transform", *_parts(T_parent_child, "geometry_msgs/Vector3"))
    stamped = make("geometry_msgs/TransformStamped", make_header(time_ns, parent), child, transform)
    return make(TF_TYPE, [stamped])


def _odometry(time_ns: int, T_world_base: Array) -> Any:
    """Return the pose as Odometry. Its twist is not filled in."""
    pose = make("geometry_msgs/Pose", *_parts(T_world_base, "geometry_msgs/Point"))
    zero = make("geometry_msgs/Vector3", 0.0, 0.0, 0.0)
    twist = make("geometry_msgs/Twist", zero, zero)
    return make(
        "nav_msgs/Odometry",
        make_header(time_ns, WORLD),
        BASE,
        make("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
        make("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
    )


def _latched() -> interfaces.Qos:
    """Return the QoS of /tf_static, without which tf2 does not hear a replay of it."""
    unlimited = interfaces.QosTime(0, 0)
    return interfaces.Qos(
        history=interfaces.QosHistory.KEEP_LAST,
        depth=1,
        reliability=interfaces.QosReliability.RELIABLE,
        durability=interfaces.QosDurability.TRANSIENT_LOCAL,
        deadline=unlimited,
        lifespan=unlimited,
        liveliness=interfaces.QosLiveliness.AUTOMATIC,
        liveliness_lease_duration=unlimited,
        avoid_ros_namespace_conventions=False,
    )
