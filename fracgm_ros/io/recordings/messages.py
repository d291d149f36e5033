"""What every kind of storage delivers, and the standard message types, which need no ROS."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import zstandard
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import one_line
from fracgm_ros.io.imu import IMU_TYPE
from fracgm_ros.io.livox import is_livox_type, read_livox
from fracgm_ros.io.pointcloud2 import CLOUD_TYPE

TF_TYPE = "tf2_msgs/msg/TFMessage"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
NANOSECONDS = 10**9  # in a second
# PointField.datatype by the size of a float.
_FLOAT_DATATYPES = {4: 7, 8: 8}


class DamagedError(InputError):
    """A recording is truncated or damaged; everything that could be read has been delivered."""


@dataclass(frozen=True)
class Topic:
    """A topic's name, its type as ROS 2 spells it, and the number of its messages."""

    name: str
    type: str
    count: int


@dataclass(frozen=True)
class Record:
    """One recorded message.

    Attributes:
        time: seconds at which it was recorded, which is not its header stamp.
        decode: returns the message, with ROS 2's field names. A Livox CustomMsg comes as a
            PointCloud2. Raises InputError.
        file: the file's name, for a scan in a folder.
    """

    topic: str
    time: float
    decode: Callable[[], Any]
    file: str = ""


class Storage(Protocol):
    """One file of a bag, or a folder of clouds. `damage` says what is known to be wrong."""

    path: Path
    topics: list[Topic]
    damage: str | None

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """Yield the messages of these topics in recorded order. Raises at damage."""


def type_name(name: str) -> str:
    """Return a message type as ROS 2 spells it."""
    package, *_, kind = ("", name) if "/" not in name else name.split("/")
    return TF_TYPE if kind == "tfMessage" else f"{package}/msg/{kind}"


def natural_key(path: Path) -> list[tuple[str, int]]:
    """Return a key that sorts scan_2 before scan_10."""
    parts = re.findall(r"(\D*)(\d*)", path.name.lower())
    return [(text, int(digits or -1)) for text, digits in parts]


@cache
def typestore(encoding: str = "cdr") -> Any:
    """Return rosbags' standard types for "cdr" (ROS 2) or "ros1"; a bag need not define them."""
    if encoding == "cdr":
        return get_typestore(Stores.ROS2_JAZZY)
    store = get_typestore(Stores.ROS1_NOETIC)
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_TYPE))
    return store


def serialized_record(topic: str, kind: str, encoding: str, time_ns: int, data: bytes) -> Record:
    """Return the record of a message's bytes."""
    return Record(topic, time_ns / NANOSECONDS, partial(_decode, data, kind, encoding))


def _decode(data: bytes, kind: str, encoding: str) -> Any:
    if encoding not in ("cdr", "ros1"):
        raise InputError(f"the message is encoded as {encoding!r}, not as ROS's cdr or ros1")
    try:
        if encoding == "cdr" and data.startswith(ZSTD_MAGIC):  # --compression-mode message
            data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
        if is_livox_type(kind):
            return _as_cloud(read_livox(data, encoding))
        if encoding == "ros1":
            return typestore(encoding).deserialize_ros1(memoryview(data), kind)
        return typestore(encoding).deserialize_cdr(memoryview(data), kind)
    except InputError:
        raise
    except Exception as error:  # The generated decoders raise whatever the bytes lead them to.
        raise InputError(f"the message is no valid {kind}: {one_line(error)}") from error


def _as_cloud(cloud: Any) -> Any:
    stamp, values = cloud.header.stamp, vars(cloud).copy()
    values["header"] = make_header(stamp.sec * NANOSECONDS + stamp.nanosec, cloud.header.frame_id)
    values["fields"] = [make("sensor_msgs/PointField", *vars(f).values()) for f in cloud.fields]
    return make(CLOUD_TYPE, *values.values())


def make(kind: str, *values: Any) -> Any:
    """Return a ROS 2 message such as "geometry_msgs/Point" with these field values, in order."""
    return typestore().types[type_name(kind)](*values)


def make_header(time_ns: int, frame: str) -> Any:
    """Return a std_msgs/Header."""
    stamp = make("builtin_interfaces/Time", *divmod(time_ns, NANOSECONDS))
    return make("std_msgs/Header", stamp, frame)


def make_imu(header: Any, angular_velocity: Array, linear_acceleration: Array | None) -> Any:
    """Return a sensor_msgs/Imu of (3,) values, which states no orientation."""
    absent, unknown = -np.eye(9)[0], np.zeros(9)
    has_acceleration = linear_acceleration is not None
    return make(
        IMU_TYPE,
        header,
        make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0),
        absent,
        make("geometry_msgs/Vector3", *angular_velocity.tolist()),
        unknown,
        make(
            "geometry_msgs/Vector3",
            *(np.zeros(3) if linear_acceleration is None else linear_acceleration).tolist(),
        ),
        unknown if has_acceleration else absent,
    )


def make_cloud(header: Any, values: Array, names: Sequence[str] = "xyz") -> Any:
    """Return a PointCloud2 of (N, len(names)) float32 or float64 values."""
    count, size = len(values), values.itemsize
    fields = [
        make("sensor_msgs/PointField", name, column * size, _FLOAT_DATATYPES[size], 1)
        for column, name in enumerate(names)
    ]
    data = np.ascontiguousarray(values, f"<f{size}").reshape(-1).view(np.uint8)
    return make(
        CLOUD_TYPE, header, 1, count, fields, False, len(names) * size, len(data), data, True
    )
