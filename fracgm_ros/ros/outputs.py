"""The topics on which the node publishes an accepted result."""

from __future__ import annotations

from collections import deque

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from fracgm_ros.geometry import Array, transform_points
from fracgm_ros.modes.estimate import ModeResult, Placement
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import stamp_nanoseconds
from fracgm_ros.ros import messages
from fracgm_ros.ros.markers import match_markers
from fracgm_ros.ros.qos import Endpoints

# Messages kept for a slow subscriber: every recent pose, but only the newest of what is large.
POSE_DEPTH, VIEW_DEPTH = 100, 1


class Outputs:
    """The publishers. They are reliable, which best-effort subscribers hear too."""

    def __init__(self, endpoints: Endpoints, has_track: bool) -> None:
        advertise = endpoints.advertise
        self._pose = advertise(PoseStamped, "~/pose", POSE_DEPTH)
        self._uncertain_pose = advertise(
            PoseWithCovarianceStamped, "~/pose_with_covariance", POSE_DEPTH
        )
        self._aligned = advertise(PointCloud2, "~/aligned", VIEW_DEPTH)
        self._matches = advertise(MarkerArray, "~/matches", VIEW_DEPTH)
        if has_track:
            self._odometry = advertise(Odometry, "~/odometry", POSE_DEPTH)
            self._path = advertise(Path, "~/path", VIEW_DEPTH)
        self._trail: deque[PoseStamped] = deque()

    def reset(self) -> None:
        """Start a new path."""
        self._trail.clear()

    def publish(self, estimate: ModeResult, settings: NodeSettings) -> None:
        """Publish an accepted pose in each of its forms, and the views that have subscribers."""
        if not (placement := estimate.placement):
            return
        header = messages.header_message(
            stamp_nanoseconds(estimate.source.header), placement.parent
        )
        self._publish_pose(header, placement, settings)
        self._publish_views(header, placement.T_parent_source, estimate)

    def _publish_pose(self, header: Header, placement: Placement, settings: NodeSettings) -> None:
        state = placement.state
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
