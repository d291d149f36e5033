"""Matrices as ROS messages, and back."""

from __future__ import annotations

from builtin_interfaces.msg import Time
from geometry_msgs.msg import (
    Point,
    Pose,
    PoseWithCovariance,
    Quaternion,
    Transform,
    Twist,
    TwistWithCovariance,
    Vector3,
)
from std_msgs.msg import Header

from fracgm_ros.geometry import Array
from fracgm_ros.io.trajectories import rows_from_poses


def pose_message(T_parent_child: Array) -> Pose:
    """Return a 4x4 transform as the pose of the child in the parent."""
    x, y, z, qx, qy, qz, qw = rows_from_poses(T_parent_child[None])[0].tolist()
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))


def transform_message(T_parent_child: Array) -> Transform:
    """Return a 4x4 transform as tf2 carries it."""
    rotation = pose_message(T_parent_child).orientation
    return Transform(translation=_vector(T_parent_child[:3, 3]), rotation=rotation)


def header_message(nanoseconds: int, frame: str) -> Header:
    """Return a header with this stamp."""
    sec, nanosec = divmod(nanoseconds, 10**9)
    return Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame)


def uncertain_pose_message(pose: Pose, covariance: Array) -> PoseWithCovariance:
    """Return a pose with its 6x6 covariance."""
    return PoseWithCovariance(pose=pose, covariance=covariance.ravel().tolist())


def twist_message(twist: Array, covariance: Array) -> TwistWithCovariance:
    """Return (6,) linear and angular velocity with their 6x6 covariance."""
    velocities = Twist(linear=_vector(twist[:3]), angular=_vector(twist[3:]))
    return TwistWithCovariance(twist=velocities, covariance=covariance.ravel().tolist())


def _vector(values: Array) -> Vector3:
    x, y, z = values.tolist()
    return Vector3(x=x, y=y, z=z)
