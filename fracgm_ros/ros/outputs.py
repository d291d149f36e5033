"""Everything that the node publishes about an accepted result."""

from __future__ import annotations

from collections import deque

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
from std_msgs.msg import Header
from tf2_ros import TransformBroadcaster
from visualization_msgs.msg import MarkerArray

from fracgm_ros.geometry import Array, invert, transform_points
from fracgm_ros.modes.estimate import ModeResult, Placement
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.ros import messages
from fracgm_ros.ros.markers import match_markers

# Messages kept for a slow subscriber: every recent pose, but only the newest of what is large.
POSE_DEPTH, VIEW_DEPTH = 100, 1


class Outputs:
    """The publishers. They are reliable, which best-effort subscribers hear too."""

    def __init__(self, node: Node, sequential: bool) -> None:
        self._tf = TransformBroadcaster(node)
        self._pose = node.create_publisher(PoseStamped, "~/pose", POSE_DEPTH)
        self._uncertain_pose = node.create_publisher(
            PoseWithCovarianceStamped, "~/pose_with_covariance", POSE_DEPTH
        )
        self._aligned = node.create_publisher(PointCloud2, "~/aligned", VIEW_DEPTH)
        self._matches = node.create_publisher(MarkerArray, "~/matches", VIEW_DEPTH)
        if sequential:
            self._odometry = node.create_publisher(Odometry, "~/odometry", POSE_DEPTH)
            self._path = node.create_publisher(Path, "~/path", VIEW_DEPTH)
        self._trail: deque[PoseStamped] = deque()

    def reset(self) -> None:
        """Start a new path."""
        self._trail.clear()

    def publish(self, estimate: ModeResult, placement: Placement, settings: NodeSettings) -> None:
        """Publish the pose in each of its forms, and the views that someone subscribes to."""
        header = Header(stamp=estimate.source.header.stamp, frame_id=placement.parent)
        self._publish_pose(header, placement, settings)
        self._publish_views(header, placement.T_parent_source, estimate)

    def _publish_pose(self, header: Header, placement: Placement, settings: NodeSettings) -> None:
        state = placement.state
        if settings.publish_tf and not placement.why_not_on_tf():
            self._tf.sendTransform(_tf_message(header, placement, settings.invert_tf))
        pose = PoseStamped(header=header, pose=messages.pose_message(state.pose))
        self._pose.publish(pose)
        uncertain = messages.uncertain_pose_message(pose.pose, state.covariance)
        self._uncertain_pose.publish(PoseWithCovarianceStamped(header=header, pose=uncertain))
        if state.twist is not None and state.twist_covariance is not None:
            twist = messages.twist_message(state.twist, state.twist_covariance)
            self._odometry.publish(
                Odometry(header=header, child_frame_id=placement.child, pose=uncertain, twist=twist)
            )
            self._extend_path(pose, settings.path_length)

    def _publish_views(self, header: Header, T_parent_source: Array, estimate: ModeResult) -> None:
        if self._aligned.get_subscription_count():
            points = estimate.source.points
            returns = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
            aligned = transform_points(T_parent_source, returns).astype(np.float32, order="C")
            self._aligned.publish(create_cloud_xyz32(header, aligned))
        if self._matches.get_subscription_count():
            self._matches.publish(match_markers(header, estimate.registration, T_parent_source))

    def _extend_path(self, pose: PoseStamped, length: int) -> None:
        self._trail.append(pose)
        while len(self._trail) > length:
            self._trail.popleft()
        if self._path.get_subscription_count():
            self._path.publish(Path(header=pose.header, poses=list(self._trail)))


def _tf_message(header: Header, placement: Placement, inverted: bool) -> TransformStamped:
    parent, child, pose = placement.parent, placement.child, placement.state.pose
    if inverted:
        parent, child, pose = child, parent, invert(pose)
    return TransformStamped(
        header=Header(stamp=header.stamp, frame_id=parent),
        child_frame_id=child,
        transform=messages.transform_message(pose),
    )
