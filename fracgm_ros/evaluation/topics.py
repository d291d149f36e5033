"""Which topics of a recording to register, and in which of the node's modes."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from fracgm_ros.errors import InputError
from fracgm_ros.io.imu import IMU_TYPE
from fracgm_ros.io.pointcloud2 import CLOUD_TYPE, TARGET_FIELDS, field_names
from fracgm_ros.io.recordings import DamagedError, Recording, Topic
from fracgm_ros.io.scans import is_scan_type


@dataclass(frozen=True)
class Inputs:
    """The mode, the topic whose messages get a pose each, and in pair mode the target's topic."""

    mode: str
    source: Topic
    target: Topic | None = None


def choose_inputs(
    recording: Recording, mode: str | None, source_name: str | None, target_name: str | None
) -> Inputs:
    """Complete what the user said (None: nothing) from the recording, or say what to choose."""
    clouds = cloud_topics(recording)
    # Where there are both, a LaserScan is usually a slice of the cloud.
    if not (source_name or target_name or mode == "pair"):
        clouds = [topic for topic in clouds if topic.type == CLOUD_TYPE] or clouds
    if not clouds:
        others = listing(recording.topics.values())
        raise InputError(f"has no PointCloud2 topic, nor another of scans; it has {others}")
    source = _cloud_topic(recording, source_name) if source_name else None
    target = _cloud_topic(recording, target_name) if target_name else None
    if mode == "localize":
        return Inputs(mode, source or _one_of([t for t in clouds if t != target]), target)
    if target and mode not in (None, "pair"):
        raise InputError(f"--target-topic needs mode pair, not {mode}")
    if mode == "pair" or target or (mode is None and source is None):
        # A recording of the node's own inputs needs no flags.
        named = [
            _only([t for t in clouds if t.name.split("/")[-1] == n]) for n in ("source", "target")
        ]
        if all(named):
            source, target = source or named[0], target or named[1]
    source = source or _one_of([topic for topic in clouds if topic != target])
    if mode == "pair" or target:
        target = target or _only([topic for topic in clouds if topic != source])
        if target is None or target == source:
            raise InputError(
                f"mode pair needs a second topic, --target-topic; there are {listing(clouds)}"
            )
        return Inputs("pair", source, target)
    return Inputs(mode or _mode_of(recording, source), source)


def cloud_topics(recording: Recording) -> list[Topic]:
    """Return the topics of scans: PointCloud2, LaserScan and Livox's CustomMsg."""
    return [topic for topic in recording.topics.values() if is_scan_type(topic.type)]


def listing(topics: Iterable[Topic]) -> str:
    """Return topics with their types and sizes, for an error message."""
    texts = [f"{t.name} ({t.type.split('/')[-1]}, {t.count} messages)" for t in topics]
    return ", ".join(texts) or "none"


def _cloud_topic(recording: Recording, name: str) -> Topic:
    topic = recording.topic(name)
    if topic is None or not is_scan_type(topic.type):
        fault = f"{name} is {topic.type}" if topic else f"has no messages on {name}"
        raise InputError(f"{fault}; its PointCloud2 topics are {listing(cloud_topics(recording))}")
    return topic


def imu_topic(recording: Recording, name: str | None) -> Topic | None:
    """Return the named IMU topic; for "" none; for None the only one, or else /imu."""
    if name is None and (only := _only(recording.imu_topics())):
        return only
    topic = recording.topic("imu" if name is None else name) if name != "" else None
    if topic is not None and topic.type == IMU_TYPE:
        return topic
    if name:
        if recording.folder and recording.folder.imu_fault:
            raise InputError(recording.folder.imu_fault)
        usable = listing(recording.imu_topics())
        raise InputError(f"has no Imu messages on {name}; its IMU topics are {usable}")
    return None


def _one_of(clouds: list[Topic]) -> Topic:
    if len(clouds) != 1:
        raise InputError(
            f"has several PointCloud2 topics: {listing(clouds)}; choose one with --topic "
            "(for pairs, the other with --target-topic)"
        )
    return clouds[0]


def _only(topics: list[Topic]) -> Topic | None:
    return topics[0] if len(topics) == 1 else None


def _mode_of(recording: Recording, topic: Topic) -> str:
    """Return "correspondences" if the first readable message has their fields."""
    if topic.type != CLOUD_TYPE:
        return "sequential"
    with suppress(DamagedError):
        for record in recording.records([topic.name]):
            with suppress(InputError):
                has_targets = set(TARGET_FIELDS) <= set(field_names(record.decode()))
                return "correspondences" if has_targets else "sequential"
    return "sequential"
