"""Publishers and subscriptions that heed ``qos_overrides.TOPIC.ROLE.POLICY``.

rclpy's own overriding declares every policy once and for all, and a subscription could then no
longer follow its publishers.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import (
    DurabilityPolicy,
    HistoryPolicy,
    LivelinessPolicy,
    QoSProfile,
    ReliabilityPolicy,
)

PREFIX = "qos_overrides."
_CHOICES = {
    "reliability": ReliabilityPolicy,
    "durability": DurabilityPolicy,
    "history": HistoryPolicy,
    "liveliness": LivelinessPolicy,
}
_DURATIONS = ("deadline", "lifespan", "liveliness_lease_duration")


class Endpoints:
    """Makes a node's publishers and subscriptions. Raises ValueError for a bad override."""

    def __init__(self, node: Node) -> None:
        self.node = node
        # rclpy has no public view of the values given at start-up that are not yet declared.
        given = {n: p.value for n, p in node._parameter_overrides.items() if n.startswith(PREFIX)}
        self._overrides = {name: _policy_value(name, value) for name, value in given.items()}
        self._unused = set(given)
        for name, value in given.items():
            if not node.has_parameter(name):
                node.declare_parameter(name, value, ParameterDescriptor(read_only=True))

    def profile(self, topic: str, role: str, default: QoSProfile | int) -> QoSProfile:
        """Return the profile of a topic's "publisher" or "subscription"."""
        profile = QoSProfile(depth=default) if isinstance(default, int) else copy(default)
        for name, value in self._overrides.items():
            endpoint, _, policy = name.rpartition(".")
            if endpoint == f"{PREFIX}{self.node.resolve_topic_name(topic)}.{role}":
                setattr(profile, policy, value)
                self._unused.discard(name)
        return profile

    def advertise(self, kind: type, topic: str, default: QoSProfile | int) -> Any:
        """Return a new publisher."""
        return self.node.create_publisher(kind, topic, self.profile(topic, "publisher", default))

    def subscribe(
        self, kind: type, topic: str, callback: Callable[[Any], None], default: QoSProfile | int
    ) -> None:
        """Make a subscription."""
        profile = self.profile(topic, "subscription", default)
        self.node.create_subscription(kind, topic, callback, profile)

    def warn_of_unused(self) -> None:
        """Name each override that no publisher or subscription has taken."""
        for name in sorted(self._unused):
            self.node.get_logger().warning(f"{name} has no effect: there is no such endpoint")


def _policy_value(name: str, value: Any) -> Any:
    policy = name.rpartition(".")[2]
    if policy in _CHOICES:
        choices = {key.lower(): member for key, member in _CHOICES[policy].__members__.items()}
        choices.pop("unknown", None)
        if value not in list(choices):
            raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")
        return choices[value]
    if policy not in ("depth", *_DURATIONS):
        known = ", ".join(["depth", *_CHOICES, *_DURATIONS])
        raise ValueError(f"{name} names no QoS policy; they are {known}")
    if not isinstance(value, int) or value < 0:
        raise ValueError(f"{name} must be a whole number from 0, got {value!r}")
    return value if policy == "depth" else Duration(nanoseconds=value)
