"""Publishers and subscriptions that heed ``qos_overrides.TOPIC.ROLE.POLICY``.

rclpy's own overriding declares every policy once and for all, and a subscription could then no
longer follow its publishers.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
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
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_CHOICES = {
    "reliability": ReliabilityPolicy,
    "durability": DurabilityPolicy,
    "history": HistoryPolicy,
    "liveliness": LivelinessPolicy,
}
_DURATIONS = ("deadline", "lifespan", "liveliness_lease_duration")


class Endpoints:
    """Makes a node's publishers, subscriptions, services and timers, and can destroy them all.

    Raises ValueError for a bad override.
    """

    def __init__(self, node: Node) -> None:
        self.node = node
        self._made: dict[Any, Callable[[Any], object]] = {}  # Each entity, and what destroys it.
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
            if endpoint == f"{PREFIX}{self.resolve(topic)}.{role}":
                setattr(profile, policy, value)
                self._unused.discard(name)
        return profile

    def advertise(self, kind: type, topic: str, default: QoSProfile | int) -> Any:
        """Return a new publisher."""
        profile = self.profile(topic, "publisher", default)
        publisher = self.node.create_publisher(kind, topic, profile)
        self._made[publisher] = self.node.destroy_publisher
        return publisher

    def subscribe(
        self,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        default: QoSProfile | int,
        raw: bool = False,
    ) -> Any:
        """Return a new subscription. A `raw` one hears bytes."""
        profile = self.profile(topic, "subscription", default)
        subscription = self.node.create_subscription(kind, topic, callback, profile, raw=raw)
        self._made[subscription] = self.node.destroy_subscription
        return subscription

    def serve(self, kind: type, name: str, callback: Callable[[Any, Any], Any]) -> None:
        """Make a service."""
        self._made[self.node.create_service(kind, name, callback)] = self.node.destroy_service

    def repeat(self, seconds: float, callback: Callable[[], None]) -> None:
        """Make a timer on the steady clock: simulated time may stand still."""
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        timer = self.node.create_timer(seconds, callback, clock=steady)
        self._made[timer] = self.node.destroy_timer

    def trigger_of(self, callback: Callable[[], None]) -> Callable[[], None]:
        """Return the function by which any thread has `callback` run on the executor's."""
        guard = self.node.create_guard_condition(callback)
        self._made[guard] = self.node.destroy_guard_condition
        trigger: Callable[[], None] = guard.trigger
        return trigger

    def destroy(self, *entities: Any) -> None:
        """Destroy these entities, or else all that were made here."""
        for entity in entities or list(self._made):
            self._made.pop(entity)(entity)

    def resolve(self, topic: str) -> str:
        """Return a topic's full name, after remapping. Raises ValueError."""
        try:
            return str(self.node.resolve_topic_name(topic))
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"{topic!r} is no valid name for a topic") from error

    def differ(self, topic: str, other: str) -> bool:
        """Return whether two names mean different topics."""
        return self.resolve(topic) != self.resolve(other)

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
