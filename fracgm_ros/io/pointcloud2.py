"""Points from PointCloud2 messages, rclpy's and rosbags' alike. A message is never modified.

``sensor_msgs_py.read_points`` cannot serve: it ignores ``row_step``, swaps big-endian data in
place, trusts ``is_dense`` and refuses messages read from bags.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import MAX_POINTS, Array

CLOUD_TYPE = "sensor_msgs/msg/PointCloud2"
POINT_FIELDS = ("x", "y", "z")
TARGET_FIELDS = ("target_x", "target_y", "target_z")

# A look at every so many rows nearly always finds a finite one. Prime, so it meets every beam.
_GLANCE_STRIDE = 97

# NumPy's code for each PointField.datatype. The 64-bit integers came after Kilted.
_TYPE_CODES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), start=1))


def stamp_seconds(message: Any) -> float:
    """Return the header stamp of any stamped message, in seconds."""
    return float(message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec)


def field_names(message: Any) -> list[str]:
    """Return the names of a cloud's fields, in lower case."""
    return [field.name.strip().lower() for field in message.fields]


def read_points(message: Any) -> Array:
    """Return a cloud's (N, 3) float64 points in row order, invalid ones included.

    Raises:
        InputError: the message is malformed, too large, or holds no finite point.
    """
    return _read_coordinates(message, POINT_FIELDS)


def read_correspondences(message: Any) -> tuple[Array, Array, Array | None]:
    """Return (N, 3) source points, their (N, 3) targets, and (N,) ``sigma`` if there is one.

    Raises InputError as `read_points` does.
    """
    source = _read_coordinates(message, POINT_FIELDS)
    target = _read_coordinates(message, TARGET_FIELDS)
    has_sigma = "sigma" in field_names(message)
    return source, target, read_fields(message, ["sigma"])[:, 0] if has_sigma else None


def read_fields(message: Any, names: Sequence[str]) -> Array:
    """Return (N, len(names)) float64 values. Of a repeated name, the first field counts."""
    row_step = _checked_row_step(message)
    present = field_names(message)
    if missing := [name for name in names if name not in present]:
        raise InputError(f"the cloud is missing fields {missing}; it has {present!r:.200}")
    views = [_view(message, message.fields[present.index(name)], row_step) for name in names]
    values = np.empty((message.height, message.width, len(names)))
    with np.errstate(invalid="ignore"):  # Converting a signalling NaN would warn.
        for column, view in enumerate(views):
            values[:, :, column] = view
    return values.reshape(-1, len(names))


def _read_coordinates(message: Any, names: Sequence[str]) -> Array:
    points = read_fields(message, names)
    if not any(np.isfinite(rows).all(axis=1).any() for rows in (points[::_GLANCE_STRIDE], points)):
        raise InputError(
            f"the cloud has no finite point: {', '.join(names)} are NaN or infinite "
            f"in all {len(points)}"
        )
    return points


def _checked_row_step(message: Any) -> int:
    """Return the bytes from one row to the next, once the message's sizes agree."""
    width, height, point_step = int(message.width), int(message.height), int(message.point_step)
    size = len(message.data)
    if width * height == 0:
        raise InputError(f"the cloud is empty: width {width}, height {height}, {size} bytes")
    if width * height > MAX_POINTS:
        raise InputError(
            f"the cloud is too large: width {width} x height {height} "
            f"is past the limit of {MAX_POINTS} points"
        )
    if point_step == 0:
        raise InputError("the cloud's point_step is 0")
    row_size = width * point_step
    row_step = int(message.row_step) or row_size  # Some publishers never set it.
    if row_step < row_size:
        raise InputError(
            f"the cloud's row_step {row_step} is less than width {width} x point_step {point_step}"
        )
    needed = (height - 1) * row_step + row_size  # The last row may lack its padding.
    if not needed <= size <= height * row_step:
        raise InputError(
            f"the cloud's data buffer is too {'short' if size < needed else 'long'}: {size} bytes, "
            f"but height {height} x row_step {row_step} is {height * row_step}"
        )
    return row_step


def _view(message: Any, field: Any, row_step: int) -> Array:
    """Return a field's (height, width) values in place; the first one where ``count`` is > 1."""
    if field.datatype not in _TYPE_CODES:
        raise InputError(f"field {field.name!r} has the unknown datatype {field.datatype}")
    dtype = np.dtype((">" if message.is_bigendian else "<") + _TYPE_CODES[field.datatype])
    if field.offset + dtype.itemsize > message.point_step:
        raise InputError(
            f"field {field.name!r} ({dtype.itemsize} bytes at offset {field.offset}) "
            f"ends past point_step {message.point_step}"
        )
    shape, strides = (message.height, message.width), (row_step, message.point_step)
    return np.ndarray(shape, dtype, message.data, field.offset, strides)
