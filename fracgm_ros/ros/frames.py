"""The node's side of TF: it always listens, and publishes what fits the tree that it hears."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage
from tf2_ros import TransformBroadcaster

from fracgm_ros.modes.broadcast import Broadcast, Edge, WithheldError
from fracgm_ros.modes.estimate import Placement
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.ros.messages import header_message, transform_message
from fracgm_ros.ros.qos import Endpoints

QUEUE_DEPTH = 100  # As in tf2_ros.
# Seconds after the first pose during which TF is held back: /tf_static may come just after the
# first cloud, and one message of ours would replace a static edge for good.
SETTLING_TIME = 1.0


class Frames:
    """Fills `tree` with the edges of all other publishers, and calls `on_change` after each."""

    def __init__(self, node: Node, endpoints: Endpoints, on_change: Callable[[], None]) -> None:
        self.tree, self._on_change = FrameTree(), on_change
        self._broadcast = Broadcast(self.tree)
        self._settled_at: float | None = None
        self._held: deque[tuple[Placement, int]] = deque(maxlen=QUEUE_DEPTH)
        volatile = QoSProfile(depth=QUEUE_DEPTH)
        latched = QoSProfile(depth=QUEUE_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._tf = TransformBroadcaster(node, endpoints.profile("/tf", "publisher", volatile))
        endpoints.subscribe(TFMessage, "/tf", partial(self._hear, False), volatile)
        endpoints.subscribe(TFMessage, "/tf_static", partial(self._hear, True), latched)

    def publish(
        self, placement: Placement, nanoseconds: int, settings: NodeSettings
    ) -> Edge | None:
        """Publish a pose, now or once the tree has settled. Raises WithheldError."""
        self._settled_at = self._settled_at or time.monotonic() + SETTLING_TIME
        self._held.append((placement, nanoseconds))
        return self.release(settings)

    def release(self, settings: NodeSettings) -> Edge | None:
        """Publish the poses held, if it is time; return the last edge. Raises WithheldError."""
        if not self._held or time.monotonic() < (self._settled_at or 0.0):
            return None
        *earlier, latest = self._held
        self._held.clear()
        for pose in earlier:
            with suppress(WithheldError):
                self._send(self._broadcast.of_pose(*pose, settings))
        return self._send(self._broadcast.of_pose(*latest, settings))[-1]

    def repeat(self, nanoseconds: int, settings: NodeSettings) -> None:
        """Keep the last correction alive through a scan that gave no pose."""
        self._send(self._broadcast.of_rejection(nanoseconds, settings))

    def forget(self) -> None:
        """Publish nothing more of the poses so far."""
        self._held.clear()
        self._broadcast.forget()

    def _send(self, edges: list[Edge]) -> list[Edge]:
        for edge in edges:
            header = header_message(edge.nanoseconds, edge.parent)
            transform = transform_message(edge.transform)
            self._tf.sendTransform(
                TransformStamped(header=header, child_frame_id=edge.child, transform=transform)
            )
        return edges

    def _hear(self, static: bool, message: TFMessage) -> None:
        for stamped in message.transforms:
            if (
                stamped.child_frame_id
                and stamped.header.frame_id
                and not self._broadcast.is_own(stamped)
            ):
                self.tree.add(stamped, static)
        self._on_change()
