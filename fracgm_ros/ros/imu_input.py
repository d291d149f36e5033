"""The IMU's topic, and odometry at its rate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu

from fracgm_ros.geometry import adjoint, invert, rotated
from fracgm_ros.io.imu import IMU_TYPE
from fracgm_ros.modes.estimate import ModeResult
from fracgm_ros.modes.imu_feed import ImuFeed
from fracgm_ros.modes.stamped_cloud import stamp_nanoseconds
from fracgm_ros.ros import messages
from fracgm_ros.ros.qos import Endpoints
from fracgm_ros.tracking.imu_stream import MAX_LATENESS

# IMU messages that DDS holds while the executor reads a cloud; and poses for a slow subscriber.
IMU_DEPTH, POSE_DEPTH = 200, 10


class ImuInput:
    """Gives the messages on ``imu`` to a feed, and then calls `on_message`."""

    def __init__(self, endpoints: Endpoints, feed: ImuFeed, on_message: Callable[[], None]) -> None:
        self._endpoints, self._feed, self._on_message = endpoints, feed, on_message
        samples = QoSProfile(depth=IMU_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
        endpoints.subscribe(Imu, "imu", self._take, samples)
        self._publisher: Any = None
        self._estimate: ModeResult | None = None
        self._named: set[str] = set()
        self._published = -math.inf  # The time of the sample that the last pose was for.

    def publish_on(self, topic: str) -> None:
        """From now on, publish a pose for each message while someone subscribes."""
        self._publisher = self._endpoints.advertise(Odometry, topic, POSE_DEPTH)

    def follow(self, estimate: ModeResult | None) -> None:
        """Go on from a placed result; or, with None or a lost track, from nowhere."""
        if estimate is None or estimate.believed or estimate.verdict == "lost":
            self._estimate = estimate

    def state(self) -> dict[str, str]:
        """Return the IMU's value for /diagnostics, if there is an IMU."""
        if self._feed.recent:
            inertial = self._estimate and self._estimate.inertial
            if inertial and inertial.is_used:
                return {"imu": f"used: {inertial.calibration.describe(inertial.force_unit)}"}
            return {"imu": f"unused: {self._feed.imu.why_unused or 'the track has no pose by it'}"}
        node, own = self._endpoints.node, self._endpoints.resolve("imu")
        topics = node.get_topic_names_and_types()
        names = [
            n for n, types in topics if IMU_TYPE in types and n != own and node.count_publishers(n)
        ]
        if not names:
            is_silent = node.count_publishers(own)
            return {"imu": f"unused: no sample has come on {own}"} if is_silent else {}
        text = f"none is heard on {own}; to use one, set imu:={' or '.join(sorted(names))}"
        if text not in self._named:
            self._named.add(text)
            node.get_logger().info(f"of IMUs, {text}")
        return {"imu": text}

    def _take(self, message: Imu) -> None:
        self._feed.add(message)
        self._publish()
        self._on_message()

    def _publish(self) -> None:
        estimate, publisher = self._estimate, self._publisher
        if not (estimate and publisher and publisher.get_subscription_count()):
            return
        earlier, self._published = self._published, self._feed.recent.newest
        if earlier - MAX_LATENESS < self._published <= earlier:
            self._published = earlier
            return
        placed, inertial = estimate.believed, estimate.inertial
        if not (placed and inertial and (motion := self._feed.motion_since(inertial))):
            return
        (seconds, step, twist), state = motion, placed.state
        if state.twist_covariance is None:
            return
        T_body_source = invert(state.pose) @ placed.T_parent_source
        pose = placed.T_parent_source @ step @ invert(T_body_source)
        covariance = state.covariance + seconds**2 * rotated(state.twist_covariance, pose)
        stamp = stamp_nanoseconds(estimate.source.header) + round(1e9 * seconds)
        publisher.publish(
            Odometry(
                header=messages.header_message(stamp, placed.parent),
                child_frame_id=placed.child,
                pose=messages.uncertain_pose_message(messages.pose_message(pose), covariance),
                twist=messages.twist_message(
                    adjoint(T_body_source) @ twist, state.twist_covariance
                ),
            )
        )
