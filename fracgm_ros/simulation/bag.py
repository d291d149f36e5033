"""A simulated drive as a ROS 2 bag with exact ground truth."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

import numpy as np
from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array, invert, rigid
from fracgm_ros.io.pointcloud2 import CLOUD_TYPE
from fracgm_ros.io.recordings import messages
from fracgm_ros.io.recordings.messages import NANOSECONDS, TF_TYPE, make, make_header
from fracgm_ros.io.trajectories import rows_from_poses
from fracgm_ros.simulation.lidar import SimulatedScan

POINTS_TOPIC, TRUTH_TOPIC = "/points", "/ground_truth"
WORLD, BASE, SENSOR = "world", "base_link", "lidar"
# Seconds since 1970 of the first scan. Not 0, which tf2 takes to mean "the latest".
START = 1_700_000_000
# The lidar sits ahead of and above the base, and rotated, so that ignored extrinsics show.
SENSOR_OFFSET, SENSOR_YAW_DEG = (0.5, 0.0, 0.8), 10.0
# Of rosbag2's metadata. Version 9 spells QoS in a way that came after Humble.
BAG_VERSION: Final = 8


def write_bag(folder: Path, scans: Iterable[SimulatedScan], storage: str = "sqlite3") -> None:
    """Write /points, /ground_truth (Odometry of base_link) and /tf_static to a new folder."""
    store = messages.typestore()
    rotation = Rotation.from_euler("z", SENSOR_YAW_DEG, degrees=True)
    T_base_sensor = rigid(rotation.as_matrix(), SENSOR_OFFSET)
    plugin = StoragePlugin[storage.upper()]
    with Writer(folder, version=BAG_VERSION, storage_plugin=plugin) as bag:
        static = bag.add_connection(
            "/tf_static", TF_TYPE, typestore=store, offered_qos_profiles=[_latched()]
        )
        truth = bag.add_connection(TRUTH_TOPIC, "nav_msgs/msg/Odometry", typestore=store)
        points = bag.add_connection(POINTS_TOPIC, CLOUD_TYPE, typestore=store)

        def write(connection: interfaces.Connection, time_ns: int, message: Any) -> None:
            bag.write(connection, time_ns, store.serialize_cdr(message, connection.msgtype))

        write(static, START * NANOSECONDS, _extrinsics(START * NANOSECONDS, T_base_sensor))
        for scan in scans:
            time_ns = START * NANOSECONDS + round(scan.stamp * NANOSECONDS)
            write(truth, time_ns, _odometry(time_ns, scan.pose @ invert(T_base_sensor)))
            write(points, time_ns, _cloud(time_ns, scan))


def _cloud(time_ns: int, scan: SimulatedScan) -> Any:
    header = make_header(time_ns, SENSOR)
    if scan.times is None:
        return messages.make_cloud(header, scan.points.astype(np.float32))
    values = np.column_stack([scan.points, scan.times]).astype(np.float32)
    return messages.make_cloud(header, values, ["x", "y", "z", "time"])


def _parts(transform: Array, position_type: str) -> tuple[Any, Any]:
    row = rows_from_poses(transform[None])[0].tolist()
    return make(position_type, *row[:3]), make("geometry_msgs/Quaternion", *row[3:])


def _extrinsics(time_ns: int, T_base_sensor: Array) -> Any:
    transform = make("geometry_msgs/Transform", *_parts(T_base_sensor, "geometry_msgs/Vector3"))
    stamped = make("geometry_msgs/TransformStamped", make_header(time_ns, BASE), SENSOR, transform)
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
