"""The node's side of TF: it always listens, and publishes what fits the tree that it hears."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from geometry_msgs.msg import TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

from fracgm_ros.modes.broadcast import Broadcast, Edge, WithheldError
from fracgm_ros.modes.estimate import Placement
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.ros.messages import header_message, transform_message
from fracgm_ros.ros.qos import Endpoints

QUEUE_DEPTH = 100  # As in tf2_ros.
# Seconds after the first pose during which TF is held back, unless the root is odometry's:
# /tf_static may come just after the first cloud, and one message of ours would replace a static
# edge for good.
SETTLING_TIME = 1.0
# What the graph calls a node that it has not yet discovered.
UNKNOWN_NODE = "_NODE_NAME_UNKNOWN_"


class _Held(NamedTuple):
    """A pose that is not yet on TF, its stamp, and when it came in monotonic seconds."""

    placement: Placement
    nanoseconds: int
    since: float


class Frames:
    """Fills `tree` with the edges of all other publishers, and calls `on_change` after each.

    Nav2 keeps each robot's TF in its namespace; other systems share /tf. Under a namespace both
    are used, until an edge is heard that is published only inside. From then on, or if /tf is
    remapped there, `is_namespaced` is true and /tf is left alone: its frames are another robot's.
    """

    def __init__(
        self, endpoints: Endpoints, tree: FrameTree, on_change: Callable[[], None], is_slam: bool
    ) -> None:
        """With `is_slam`, the correction holds from the first scan on, and outlasts a track."""
        self._endpoints, self._tree, self._on_change = endpoints, tree, on_change
        self._is_slam, self._broadcast = is_slam, Broadcast(tree, from_first_scan=is_slam)
        self._first_pose_at: float | None = None
        self._is_settled = False
        self._held: deque[_Held] = deque(maxlen=QUEUE_DEPTH)
        volatile = QoSProfile(depth=QUEUE_DEPTH)
        latched = QoSProfile(depth=QUEUE_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.is_namespaced = endpoints.resolve("/tf") == f"{endpoints.node.get_namespace()}/tf"
        # The shared one first: other nodes must never know of the inner one alone.
        topics = ["/tf", "tf"] if endpoints.differ("tf", "/tf") else ["/tf"]
        self._publishers = [endpoints.advertise(TFMessage, topic, volatile) for topic in topics]
        self._shared: list[Any] = []  # the subscriptions outside the namespace
        for topic, static, qos in ("tf", False, volatile), ("tf_static", True, latched):
            endpoints.subscribe(TFMessage, topic, partial(self._hear, static, True), qos)
            if endpoints.differ(topic, f"/{topic}"):
                hear = partial(self._hear, static, False)
                self._shared.append(endpoints.subscribe(TFMessage, f"/{topic}", hear, qos))

    def hear_scan(self, nanoseconds: int) -> None:
        """Note a scan, whatever becomes of it. Without scans, the correction expires."""
        self._broadcast.hear_scan(nanoseconds)

    def publish(
        self, placement: Placement, nanoseconds: int, settings: NodeSettings
    ) -> Edge | None:
        """Publish a pose, now or once TF has what its edge needs. Raises WithheldError."""
        self._first_pose_at = self._first_pose_at or time.monotonic()
        self._held.append(_Held(placement, nanoseconds, time.monotonic()))
        return self.release(settings)

    def assume(self, placement: Placement, nanoseconds: int, settings: NodeSettings) -> None:
        """Publish a pose that no scan has measured, if it is the only way to a correction."""
        is_needed = settings.publish_tf and not (self._held or self._broadcast.has_correction)
        if is_needed and self._is_own_odometry(placement, nanoseconds, settings):
            with suppress(WithheldError):
                if not self._broadcast.should_wait(placement, nanoseconds, settings):
                    self._send(self._broadcast.of_pose(placement, nanoseconds, settings))

    def release(self, settings: NodeSettings) -> Edge | None:
        """Publish the poses held that are due, and renew the correction if it is about to expire.

        Return the last pose's edge. Raises WithheldError.
        """
        if not settings.publish_tf:
            self._held.clear()
            self._broadcast.forget()
        due = []
        while self._held and self._is_due(self._held[0], settings):
            due.append(self._held.popleft()[:2])
        for pose in due[:-1]:
            with suppress(WithheldError):
                self._send(self._broadcast.of_pose(*pose, settings))
        try:
            return self._send(self._broadcast.of_pose(*due[-1], settings))[-1] if due else None
        finally:
            self._send(self._broadcast.of_odometry(settings))

    def repeat(self, nanoseconds: int, settings: NodeSettings) -> None:
        """Keep the last correction alive through a scan that gave no pose."""
        if settings.publish_tf:
            self._send(self._broadcast.of_rejection(nanoseconds, settings))

    def forget(self) -> None:
        """End a track: publish nothing more of its poses, but for the correction of SLAM."""
        self._held.clear()
        if not self._is_slam:
            self._broadcast.forget()

    def _is_due(self, held: _Held, settings: NodeSettings) -> bool:
        if not self._has_settled(held, settings):
            return False
        is_overdue = time.monotonic() - held.since >= settings.transform_timeout
        return is_overdue or not self._broadcast.should_wait(*held[:2], settings)

    def _has_settled(self, held: _Held, settings: NodeSettings) -> bool:
        """Return whether no static edge is still to be feared above the root of a pose's tree."""
        waited = time.monotonic() - (self._first_pose_at or 0.0)
        self._is_settled |= waited >= max(SETTLING_TIME, settings.transform_timeout)
        is_named = bool(held.placement.odometry_frame)
        return self._is_settled or is_named or self._is_own_odometry(*held[:2], settings)

    def _is_own_odometry(
        self, placement: Placement, nanoseconds: int, settings: NodeSettings
    ) -> bool:
        """Return whether the root is an odometry frame, and cannot be another robot's."""
        is_above_odometry = self._broadcast.is_above_odometry(placement, nanoseconds, settings)
        return is_above_odometry and not (self._shared and self._has_inner_publisher())

    def _send(self, edges: list[Edge]) -> list[Edge]:
        for edge in edges:
            header = header_message(edge.nanoseconds, edge.parent)
            transform = transform_message(edge.transform)
            sent = TransformStamped(header=header, child_frame_id=edge.child, transform=transform)
            for publisher in self._publishers:
                publisher.publish(TFMessage(transforms=[sent]))
        return edges

    def _hear(self, static: bool, is_inside: bool, message: TFMessage) -> None:
        if self.is_namespaced and not is_inside:
            return
        for stamped in message.transforms:
            if (
                stamped.child_frame_id
                and stamped.header.frame_id
                and not self._broadcast.is_own(stamped)
            ):
                if is_inside and self._shared and (static or self._has_inner_publisher()):
                    self._leave_shared_tf()
                self._tree.add(stamped, static)
        self._on_change()

    def _has_inner_publisher(self) -> bool:
        """Return whether a node publishes inside alone. A second one of ours does on both."""
        publishers_of = self._endpoints.node.get_publishers_info_by_topic
        inner, shared = (
            {(each.node_namespace, each.node_name) for each in publishers_of(topic)}
            for topic in map(self._endpoints.resolve, ("tf", "/tf"))
        )
        return any(name != UNKNOWN_NODE for _, name in inner - shared)

    def _leave_shared_tf(self) -> None:
        self._endpoints.destroy(*self._shared, *self._publishers[:-1])
        self._shared, self._publishers, self.is_namespaced = [], self._publishers[-1:], True
        self._tree.edges.clear()
        self._broadcast.begin_again()
        self._endpoints.node.get_logger().info(
            f"the robot's frames are on {self._endpoints.resolve('tf')}: leaving /tf alone"
        )
