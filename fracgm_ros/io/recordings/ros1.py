"""ROS 1 bags. rosbags reads those with an index; the others are walked record by record."""

from __future__ import annotations

import bz2
import io
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import lz4.frame
from rosbags.rosbag1 import Reader

from fracgm_ros.io.recordings.messages import (
    NANOSECONDS,
    Record,
    Topic,
    serialized_record,
    type_name,
)

# Topic, type, time of recording (ns), serialized message.
_Message = tuple[str, str, int, bytes]
# The op codes of records, and a chunk's compressions, in version 2.0 of the bag format.
MESSAGE_DATA, CHUNK, CONNECTION = b"\x02", b"\x05", b"\x07"
_DECOMPRESSORS = {b"bz2": bz2.decompress, b"lz4": lz4.frame.decompress}


class Ros1File:
    """A .bag file. Its index is written last, so a killed or cut recording has none."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damage: str | None = None
        try:
            with Reader(path) as reader:
                self.topics = [
                    Topic(c.topic, type_name(c.msgtype), c.msgcount) for c in reader.connections
                ]
        except Exception:  # rosbags also asserts on what it reads.
            self.damage = "its index is missing"
            counts: Counter[tuple[str, str]] = Counter()
            with suppress(Exception):
                counts.update((topic, kind) for topic, kind, *_ in self._walk())
            self.topics = [Topic(name, kind, count) for (name, kind), count in counts.items()]

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """Yield the messages of these topics in recorded order."""
        for topic, kind, time_ns, data in self._walk() if self.damage else self._look_up(topics):
            if topic in topics:
                yield serialized_record(topic, kind, "ros1", time_ns, data)

    def _look_up(self, topics: Collection[str]) -> Iterator[_Message]:
        with Reader(self.path) as reader:
            if wanted := [c for c in reader.connections if c.topic in topics]:
                for connection, time_ns, data in reader.messages(wanted):
                    yield connection.topic, type_name(connection.msgtype), time_ns, data

    def _walk(self) -> Iterator[_Message]:
        with self.path.open("rb") as file:
            file.readline()  # "#ROSBAG V2.0"
            yield from _walk_records(file, self.path.stat().st_size, {})


def _walk_records(
    stream: BinaryIO, end: int, connections: dict[bytes, tuple[str, str]]
) -> Iterator[_Message]:
    """A record is a header and data; the data of a chunk is more records."""
    while stream.tell() < end:
        header = _fields(_read_block(stream, end))
        if header[b"op"] == CHUNK and header[b"compression"] == b"none":
            stream.seek(4, io.SEEK_CUR)
            continue  # Step inside, which also saves the first part of a cut chunk.
        data = _read_block(stream, end)
        if header[b"op"] == CHUNK:
            chunk = _DECOMPRESSORS[header[b"compression"]](data)
            yield from _walk_records(io.BytesIO(chunk), len(chunk), connections)
        elif header[b"op"] == CONNECTION:
            kind = type_name(_fields(data)[b"type"].decode())
            connections[header[b"conn"]] = header[b"topic"].decode(), kind
        elif header[b"op"] == MESSAGE_DATA:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield (*connections[header[b"conn"]], seconds * NANOSECONDS + nanoseconds, data)


def _fields(header: bytes) -> dict[bytes, bytes]:
    """A header is blocks of name=value."""
    stream, fields = io.BytesIO(header), {}
    while stream.tell() < len(header):
        name, _, value = _read_block(stream, len(header)).partition(b"=")
        fields[name] = value
    return fields


def _read_block(stream: BinaryIO, end: int) -> bytes:
    """A block is its length, in four little-endian bytes, and its content."""
    start = stream.tell()
    size = int.from_bytes(stream.read(4), "little")
    if start + 4 + size > end:
        raise EOFError("it ends within a record")
    return stream.read(size)
