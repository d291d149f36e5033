"""Finds out what kind of recording a path is, and streams its messages."""

from __future__ import annotations

import shutil
import sqlite3
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import yaml
import zstandard

from fracgm_ros.errors import InputError
from fracgm_ros.io.cloud_files import CLOUD_SUFFIXES
from fracgm_ros.io.files import HEAD_SIZE, decode, errors_about, one_line
from fracgm_ros.io.imu import IMU_TYPE, ImuSample, read_imu_message
from fracgm_ros.io.recordings.folder import SIDE_FILES, CloudFolder, find_scans, side_file
from fracgm_ros.io.recordings.mcap_file import McapFile
from fracgm_ros.io.recordings.messages import (
    ZSTD_MAGIC,
    DamagedError,
    Record,
    Storage,
    Topic,
    natural_key,
)
from fracgm_ros.io.recordings.ros1 import Ros1File
from fracgm_ros.io.recordings.sqlite import SqliteFile

BAG_SUFFIXES = (".db3", ".mcap", ".bag", ".db3.zstd", ".mcap.zstd", ".bag.active")
# Scans a second in a folder that has no times: KITTI's rate, and most spinning lidars'.
DEFAULT_RATE = 10.0


class Recording:
    """An open recording.

    Attributes:
        topics: those that have messages, by name.
        damage: one line for each file that is missing, truncated or damaged.
        folder: the folder of cloud files, if the recording is one.
    """

    def __init__(self, path: Path, parts: dict[str, Storage], damage: list[str]) -> None:
        self.path, self._parts = path, parts
        self.damage = damage + [_damaged(name, p.damage) for name, p in parts.items() if p.damage]
        self.folder = next((p for p in parts.values() if isinstance(p, CloudFolder)), None)
        self.topics: dict[str, Topic] = {}
        for topic in (topic for part in parts.values() for topic in part.topics if topic.count):
            before = self.topics[topic.name].count if topic.name in self.topics else 0
            self.topics[topic.name] = Topic(topic.name, topic.type, before + topic.count)

    def topic(self, name: str) -> Topic | None:
        """Return the topic of this name, with or without its leading slash."""
        spellings = (name, f"/{name}", name.lstrip("/"))
        return next((self.topics[s] for s in spellings if s in self.topics), None)

    def imu_topics(self) -> list[Topic]:
        """Return the topics of sensor_msgs/Imu. A folder's imu.csv is /imu."""
        return [topic for topic in self.topics.values() if topic.type == IMU_TYPE]

    def imu_samples(self, topic: Topic) -> Iterator[ImuSample]:
        """Yield the readable samples of an IMU topic, in recorded order. Raises DamagedError."""
        for record in self.records([topic.name]):
            with suppress(InputError):
                yield read_imu_message(record.decode())

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """Yield the messages of these topics in recorded order, one in memory at a time.

        Raises:
            DamagedError: after the last readable message, if a part of the recording is lost.
        """
        for name, part in self._parts.items():
            try:
                yield from part.records(topics)
            except Exception as error:  # Each storage library has exceptions of its own.
                part.damage = part.damage or one_line(error)
                if _damaged(name, part.damage) not in self.damage:
                    self.damage.append(_damaged(name, part.damage))
        if self.damage:
            raise DamagedError("; ".join(self.damage))


@contextmanager
def open_recording(
    path: str | Path, rate: float = DEFAULT_RATE, bin_layout: str | None = None
) -> Iterator[Recording]:
    """Open a bag (a folder or a file) or a folder of clouds, for reading only.

    `rate` (Hz) stamps the scans of a folder that has no times. Raises InputError.
    """
    path = Path(path)
    if path.name == "metadata.yaml" and path.is_file():
        path = path.parent
    with tempfile.TemporaryDirectory(prefix="fracgm-") as scratch:
        with errors_about(path):
            files = _bag_files(path) if path.is_dir() else [path]
            scans = [] if files else find_scans(path)
            if not files and not scans:
                raise InputError(_nothing_found(path))
        if scans:
            yield Recording(path, {str(path): CloudFolder(path, scans, rate, bin_layout)}, [])
        else:
            yield _open_bag(path, files, Path(scratch))


def recording_files(path: Path) -> list[Path]:
    """Return the files that a recording is read from, without opening it. Raises OSError."""
    if bags := _bag_files(path) if path.is_dir() else [path]:
        return [*bags, *(Path(f"{bag}-wal") for bag in bags)]
    scans = find_scans(path)
    return [*scans, *filter(None, (side_file(scans[0], name) for name in SIDE_FILES if scans))]


def _open_bag(path: Path, files: list[Path], scratch: Path) -> Recording:
    parts, damage = {}, []
    for file in files:
        try:
            with errors_about(file):
                parts[str(file)] = _open_file(file, scratch)
        except InputError as error:
            damage.append(str(error))
    recording = Recording(path, parts, damage)
    if not recording.topics:
        raise InputError("; ".join(recording.damage) or f"{path}: is empty: it has no messages")
    return recording


def _bag_files(folder: Path) -> list[Path]:
    """Return the bag's files in order, those that metadata.yaml lists in vain included."""
    names = {
        file.name
        for file in folder.iterdir()
        if file.name.lower().endswith(BAG_SUFFIXES) and not file.name.startswith(".")
    }
    listed = set()
    # All else in metadata.yaml is in the files too, so a missing or broken one does no harm.
    with suppress(OSError, ValueError, yaml.YAMLError, LookupError, TypeError):
        metadata = yaml.safe_load(decode((folder / "metadata.yaml").read_bytes()))
        entries = metadata["rosbag2_bagfile_information"]["relative_file_paths"]
        listed = {Path(entry).name for entry in entries}
    if not names or listed & names:  # Else the files were renamed.
        names |= {name for name in listed if name.removesuffix(".zstd") not in names}
    # "ros2 bag play" leaves an unpacked copy beside each compressed file.
    return sorted((folder / n for n in names if f"{n}.zstd" not in names), key=natural_key)


def _open_file(file: Path, scratch: Path) -> Storage:
    with file.open("rb") as stream:
        head = stream.read(HEAD_SIZE)
    if head.startswith(ZSTD_MAGIC):
        return _open_file(_unpacked(file, scratch), scratch)
    if head.startswith(b"\x89MCAP"):
        return McapFile(file)
    if head.startswith(b"#ROSBAG V2.0"):
        return Ros1File(file)
    if head.startswith(b"SQLite format 3"):
        try:
            return SqliteFile(file, scratch)
        except (sqlite3.Error, TypeError, UnicodeError) as error:
            raise InputError(f"is truncated or no ROS 2 bag: {one_line(error)}") from error
    if file.suffix.lower() in CLOUD_SUFFIXES:
        raise InputError("is one file, not a recording: give a bag, or the folder of the scans")
    raise InputError("is no ROS 1 bag, ROS 2 bag or MCAP file" if head else "is empty")


def _unpacked(file: Path, scratch: Path) -> Path:
    """Return a copy of a zstd-compressed file, as far as it unpacks. The storage finds a cut."""
    copy = Path(tempfile.mkdtemp(dir=scratch), file.stem)
    with file.open("rb") as packed, copy.open("wb") as plain, suppress(zstandard.ZstdError):
        reader = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
        shutil.copyfileobj(reader, plain)
    return copy


def _nothing_found(folder: Path) -> str:
    inner = sorted(file.name for file in folder.iterdir() if file.is_dir())
    hint = f"; try one of its folders: {', '.join(inner[:5])}" if inner else ""
    return f"holds no bag (.db3, .mcap, .bag) and no cloud files{hint}"


def _damaged(name: str, cause: str) -> str:
    return f"{name}: is truncated or damaged ({cause})"
