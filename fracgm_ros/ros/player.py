"""Publishes a recording with /clock, for machines without ``ros2 bag play``."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import rclpy
from rclpy.duration import Duration
from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from rosgraph_msgs.msg import Clock

from fracgm_ros.errors import InputError
from fracgm_ros.io.livox import is_livox_type
from fracgm_ros.io.pointcloud2 import CLOUD_TYPE
from fracgm_ros.io.recordings import DamagedError, Record, Recording, Topic, open_recording
from fracgm_ros.io.recordings.messages import typestore
from fracgm_ros.io.scans import is_scan_type

# They belong to the run that was recorded, not to this one.
UNPLAYED_TOPICS = ("clock", "rosout", "rosout_agg", "parameter_events")
# Messages kept for a slow subscriber; all of a recording's /tf_static must fit, too.
CLOUD_DEPTH, OTHER_DEPTH = 10, 100
# Seconds between ticks of /clock: 40 Hz, as ros2 bag play.
CLOCK_PERIOD = 0.025
# Seconds to wait for a subscriber to the clouds; then for the rest of its subscriptions.
SUBSCRIBER_PATIENCE, DISCOVERY_TIME = 15.0, 0.5
# Seconds to wait, at the end, until subscribers have had everything.
DELIVERY_PATIENCE = 5.0
# Seconds between two warnings of unreadable messages.
LOG_PERIOD = 5.0


def play(
    path: str | Path,
    *,
    rate: float = 1.0,
    loop: bool = False,
    topics: Collection[str] | None = None,
    remap: Mapping[str, str] | None = None,
    bin_layout: str | None = None,
) -> int:
    """Publish a recording at `rate` times its own pace; return the number of messages sent.

    `topics` defaults to all whose type is installed. `remap` maps recorded names to new ones.
    Raises InputError for a bad recording or topic.
    """
    with open_recording(path, bin_layout=bin_layout) as recording:
        chosen = [_topic(recording, name) for name in topics or recording.topics]
        new_names = {_topic(recording, old).name: new for old, new in (remap or {}).items()}
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        try:
            player = _Player(chosen, new_names)
            player.wait_for_subscriber()
            while True:
                player.play(recording.records(player.topics), rate)
                if not (loop and player.sent):
                    return player.sent
        finally:
            rclpy.shutdown()


class _Player:
    """One reliable publisher for each topic that can be played, and one for /clock."""

    def __init__(self, topics: Iterable[Topic], new_names: Mapping[str, str]) -> None:
        self.sent = 0
        self.topics: dict[str, Topic] = {}
        self._publishers: dict[str, Any] = {}
        self._now: float | None = None  # The recording's time at the monotonic time `_due`.
        self._due = 0.0
        self._node = Node("fracgm_player", start_parameter_services=False)
        self._clock = self._node.create_publisher(Clock, "/clock", 1)
        for topic in topics:
            if topic.name.strip("/") not in UNPLAYED_TOPICS:
                self._advertise(topic, new_names.get(topic.name, topic.name))
        if not self.topics:
            raise InputError("none of the recording's topics can be played")

    def wait_for_subscriber(self) -> None:
        """Wait, so that the first scans are not lost to a node that is still starting."""
        clouds = [self._publishers[t.name] for t in self.topics.values() if is_scan_type(t.type)]
        names = " or ".join(publisher.topic_name for publisher in clouds)
        deadline = time.monotonic() + SUBSCRIBER_PATIENCE
        if clouds:
            self._node.get_logger().info(f"waiting for a subscriber to {names}")
        while clouds and not any(publisher.get_subscription_count() for publisher in clouds):
            if time.monotonic() > deadline:
                self._node.get_logger().warning(f"playing, though nobody subscribes to {names}")
                break
            time.sleep(CLOCK_PERIOD)
        time.sleep(DISCOVERY_TIME)

    def play(self, records: Iterable[Record], rate: float) -> None:
        """Publish each record when its time has come; then wait until all have been heard."""
        self._now = None
        try:
            for record in records:
                data = self._serialized(record)
                self._advance_clock(record.time, rate)
                if data is not None:
                    self._publishers[record.topic].publish(data)
                    self.sent += 1
        except DamagedError:
            self._wait_for_delivery()
            raise
        self._wait_for_delivery()

    def _advance_clock(self, goal: float, rate: float) -> None:
        """Tick until the recording's time is `goal`."""
        while self._now is None or self._now < goal:
            step = 0.0 if self._now is None else min(goal - self._now, rate * CLOCK_PERIOD)
            # Running late shifts what follows: a burst would make the node drop scans.
            self._due = max(self._due + step / rate, time.monotonic() - CLOCK_PERIOD)
            time.sleep(max(0.0, self._due - time.monotonic()))
            self._now = goal if self._now is None else self._now + step
            self._clock.publish(Clock(clock=Time(nanoseconds=round(1e9 * self._now)).to_msg()))

    def _wait_for_delivery(self) -> None:
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=DELIVERY_PATIENCE))

    def _advertise(self, topic: Topic, name: str) -> None:
        if is_livox_type(topic.type):  # Its records are clouds.
            topic = replace(topic, type=CLOUD_TYPE)
        message_type = _installed_type(topic.type)
        if message_type is None:
            self._node.get_logger().warning(f"not playing {name}: {topic.type} is not installed")
            return
        qos = QoSProfile(depth=CLOUD_DEPTH if topic.type == CLOUD_TYPE else OTHER_DEPTH)
        if topic.name.endswith("tf_static"):
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
        try:
            self._publishers[topic.name] = self._node.create_publisher(message_type, name, qos)
            self.topics[topic.name] = topic
        except NameValidationException:
            self._node.get_logger().warning(f"not playing {name!r}: no ROS 2 name; use --remap")

    def _serialized(self, record: Record) -> bytes | None:
        """Return a message as ROS 2 sends it, also one that ROS 1 recorded; None if it is bad."""
        try:
            return bytes(typestore().serialize_cdr(record.decode(), self.topics[record.topic].type))
        except (InputError, AttributeError) as error:  # A few types differ between ROS 1 and 2.
            message = f"skipping a message on {record.topic}: {error}"
            self._node.get_logger().warning(message, throttle_duration_sec=LOG_PERIOD)
            return None


def _topic(recording: Recording, name: str) -> Topic:
    topic = recording.topic(name)
    if topic is None:
        raise InputError(f"{recording.path}: has no {name}; it has {', '.join(recording.topics)}")
    return topic


def _installed_type(name: str) -> Any:
    """Return a standard message's class, or None. A bag must not choose what else is imported."""
    if name not in typestore().types:
        return None
    package, _, kind = name.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), kind, None)
    except ImportError:
        return None
