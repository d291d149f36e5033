"""A cloud subscription that follows its publishers' QoS, and says why nothing arrives."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from fracgm_ros.io.pointcloud2 import CLOUD_TYPE

# Messages that DDS holds for the executor, which takes each within milliseconds. More than
# one, so that the node drops scans itself and can count them.
QUEUE_DEPTH = 5
# Seconds of silence before the node explains it: longer than discovery and a slow sensor take.
PATIENCE = 2.5


class Input:
    """One PointCloud2 topic. `refresh` must be called now and then; the first call subscribes."""

    def __init__(self, node: Node, topic: str, on_message: Callable[[PointCloud2], None]) -> None:
        self._node, self._topic, self._on_message = node, topic, on_message
        self._subscription: Any = None
        self._publishers: list[Any] = []
        self._last: PointCloud2 | None = None
        self._may_hear_again = False
        self._silent_since = time.monotonic()

    @property
    def name(self) -> str:
        """The topic's full name, after remapping."""
        return str(self._node.resolve_topic_name(self._topic))

    def refresh(self, qos: str) -> None:
        """Subscribe anew if the `qos` parameter or the publishers ask for another profile."""
        publishers = self._node.get_publishers_info_by_topic(self._topic)
        if publishers and not self._publishers:  # Count silence from when a publisher appears.
            self._silent_since = time.monotonic()
        self._publishers = publishers
        profile = _profile_for(qos, [info.qos_profile for info in self._cloud_publishers()])
        if self._subscription is not None:
            if self._subscription.qos_profile == profile:
                return
            self._node.destroy_subscription(self._subscription)
        self._may_hear_again = profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
        self._subscription = self._node.create_subscription(
            PointCloud2, self._topic, self._hear, profile
        )

    def why_silent(self) -> str | None:
        """Return why no cloud has come lately, and the remedy; None if one has."""
        silence = time.monotonic() - self._silent_since
        if silence < PATIENCE:
            return None
        if not self._publishers:
            return f"no publisher on {self.name}: remap it with -r {self._topic}:=YOUR_TOPIC"
        offers = [info.qos_profile.reliability for info in self._cloud_publishers()]
        if not offers:
            other_type = self._publishers[0].topic_type
            return f"wrong message type on {self.name}: {other_type}, not {CLOUD_TYPE}"
        wanted = self._subscription.qos_profile.reliability
        if wanted == ReliabilityPolicy.RELIABLE and wanted not in offers:
            return f"incompatible QoS on {self.name}: its publisher is best-effort; set qos:=auto"
        reason = f"no message on {self.name} for {silence:.0f} s, although it has a publisher"
        if wanted == ReliabilityPolicy.BEST_EFFORT:
            reason += "; large best-effort clouds need config/fastdds_large_messages.xml"
        return reason

    def _cloud_publishers(self) -> list[Any]:
        return [info for info in self._publishers if info.topic_type == CLOUD_TYPE]

    def _hear(self, message: PointCloud2) -> None:
        # After subscribing anew, a latched message that was already handled arrives again.
        is_repeat = self._may_hear_again and message == self._last
        self._last, self._may_hear_again = message, False
        self._silent_since = time.monotonic()
        if not is_repeat:
            self._on_message(message)


def _profile_for(qos: str, offers: Sequence[QoSProfile]) -> QoSProfile:
    """Return the strongest profile that `qos` allows and every publisher can serve.

    With no publisher yet it is reliable, so that a cloud sent only once cannot be lost.
    """
    all_reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
    all_latch = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
    reliable = qos == "reliable" or (qos == "auto" and all_reliable)
    latched = bool(offers) and all_latch
    return QoSProfile(
        depth=QUEUE_DEPTH,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )
