"""A subscription that follows its publishers' type and QoS, and says why nothing arrives."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from fracgm_ros.io.livox import is_livox_type
from fracgm_ros.io.pointcloud2 import CLOUD_TYPE
from fracgm_ros.ros.qos import LATCHED, Endpoints

# Messages that DDS holds for the executor, which takes each within milliseconds. More than
# one, so that the node drops scans itself and can count them.
QUEUE_DEPTH = 5
# Seconds between looks at the publishers.
REFRESH_PERIOD = 0.1
# Seconds of silence before the node explains it: longer than discovery and a slow sensor take.
PATIENCE = 2.5


class InputTopic(NamedTuple):
    """An input.

    Attributes:
        role: which of a mode's `topics` it serves.
        name: before remapping.
        usual_type: the message type to expect until a publisher tells.
        is_latched: whether to expect a reliable, transient local publisher, whatever ``qos`` says.
        is_volatile: whether to ignore what a publisher has latched before the subscription.
    """

    role: str
    name: str
    usual_type: str = CLOUD_TYPE
    is_latched: bool = False
    is_volatile: bool = False


class Input:
    """One topic. `refresh` must be called now and then; the first call subscribes.

    `takes` says which message types can be used. Livox messages are passed on as bytes.
    Raises ValueError for an invalid name.

    Attributes:
        name: the topic's full name, after remapping.
    """

    def __init__(
        self,
        endpoints: Endpoints,
        topic: InputTopic,
        takes: Callable[[str], bool],
        on_message: Callable[[Input, Any], None],
    ) -> None:
        self._endpoints, self._node, self._topic = endpoints, endpoints.node, topic
        self._takes, self._on_message, self._type = takes, on_message, topic.usual_type
        self.role, self.name = topic.role, endpoints.resolve(topic.name)
        self._subscription: Any = None
        self._publishers: list[Any] = []
        self._last: Any = None
        self._may_hear_again = False
        self._silent_since = time.monotonic()

    def refresh(self, qos: str) -> None:
        """Subscribe anew if the `qos` parameter or the publishers ask for another kind."""
        publishers = self._node.get_publishers_info_by_topic(self.name)
        # Silence counts from the first subscription, and from when a publisher appears.
        if self._subscription is None or (publishers and not self._publishers):
            self._silent_since = time.monotonic()
        self._publishers, previous = publishers, self._type
        offered = [info.topic_type for info in publishers if self._takes(info.topic_type)]
        if self._type not in offered:
            self._type = next(filter(installed_type, offered), self._type)
        offers = [info.qos_profile for info in self._own_publishers()]
        if self._topic.is_latched:
            qos, offers = "auto", offers or [LATCHED]
        name, fitting = self._topic.name, _profile_for(qos, offers, self._topic.is_volatile)
        profile = self._endpoints.profile(name, "subscription", fitting)
        if self._subscription is not None:
            if self._subscription.qos_profile == profile and self._type == previous:
                return
            self._endpoints.destroy(self._subscription)
        self._may_hear_again = profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
        self._subscription = self._endpoints.subscribe(
            installed_type(self._type), name, self._hear, profile, raw=is_livox_type(self._type)
        )

    def why_silent(self) -> str | None:
        """Return why no cloud has come lately, and the remedy; None if one has."""
        silence = time.monotonic() - self._silent_since
        if silence < PATIENCE:
            return None
        if not self._publishers:
            return f"no publisher on {self.name}: remap it with -r {self._topic.name}:=YOUR_TOPIC"
        offers = [info.qos_profile.reliability for info in self._own_publishers()]
        if not offers:
            other_type = self._publishers[0].topic_type
            reason = (
                f"wrong message type on {self.name}: {other_type}, not {self._topic.usual_type}"
            )
            remedy = "; source the driver's workspace, or start the driver with xfer_format:=0"
            return reason + (remedy if is_livox_type(other_type) else "")
        wanted = self._subscription.qos_profile.reliability
        if wanted == ReliabilityPolicy.RELIABLE and wanted not in offers:
            return f"incompatible QoS on {self.name}: its publisher is best-effort; set qos:=auto"
        reason = f"no message on {self.name} for {silence:.0f} s, although it has a publisher"
        if wanted == ReliabilityPolicy.BEST_EFFORT:
            reason += "; large best-effort clouds need config/fastdds_large_messages.xml"
        return reason

    def _own_publishers(self) -> list[Any]:
        return [info for info in self._publishers if info.topic_type == self._type]

    def _hear(self, message: Any) -> None:
        # After subscribing anew, a latched message that was already handled arrives again.
        is_repeat = self._may_hear_again and message == self._last
        self._last, self._may_hear_again = message, False
        self._silent_since = time.monotonic()
        if not is_repeat:
            self._on_message(self, message)


def installed_type(name: str) -> Any:
    """Return the class of a message or service type, or None if its package is not installed."""
    package, folder, kind = name.split("/")
    try:
        return getattr(import_module(f"{package}.{folder}"), kind, None)
    except ImportError:
        return None


def _profile_for(qos: str, offers: Sequence[QoSProfile], is_volatile: bool) -> QoSProfile:
    """Return the strongest profile that `qos` allows and every publisher can serve.

    With no publisher yet it is reliable, so that a cloud sent only once cannot be lost.
    """
    all_reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
    all_latch = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
    reliable = qos == "reliable" or (qos == "auto" and all_reliable)
    latched = bool(offers) and all_latch and not is_volatile
    return QoSProfile(
        depth=QUEUE_DEPTH,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )
