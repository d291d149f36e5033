"""Livox drivers' CustomMsg, read from its bytes as the PointCloud2 that it amounts to."""

from __future__ import annotations

import re
import struct
from types import SimpleNamespace
from typing import Any

import numpy as np

from fracgm_ros.errors import InputError

# Name, offset and PointField.datatype. Three bytes follow: reflectivity, tag and line.
FIELDS = (("offset_time", 0, 6), ("x", 4, 7), ("y", 8, 7), ("z", 12, 7), ("intensity", 16, 2))
_POINT_SIZE = 19


def is_livox_type(name: str) -> bool:
    """Return whether a message type is the CustomMsg of one of Livox's drivers."""
    return bool(re.fullmatch(r"livox_\w+/msg/CustomMsg", name))


def read_livox(data: bytes, encoding: str = "cdr") -> Any:
    """Return an object with a PointCloud2's attributes, from "cdr" or "ros1" bytes.

    After its header the message has uint64 timebase, uint32 point_num, four bytes, and the
    points. CDR aligns each number to its size, counted from the fourth byte; ROS 1 packs them.
    """
    is_cdr = encoding == "cdr"
    order = ">" if is_cdr and data[1:2] == b"\0" else "<"
    try:
        # The first four bytes are CDR's encoding, or ROS 1's sequence number.
        sec, nanosec, length = struct.unpack_from(order + "iII", data, 4)
        frame, at = bytes(data[16 : 16 + length]).rstrip(b"\0").decode(), 16 + length
        at += -(at - 4) % 8 if is_cdr else 0
        (count,) = struct.unpack_from(order + "I", data, at + 16)
    except (struct.error, UnicodeDecodeError) as error:
        raise InputError(f"the message is no valid Livox CustomMsg: {error}") from error
    step, start = _POINT_SIZE + is_cdr, at + 20
    # Only padding may be missing, or follow.
    if abs(len(data) - start - count * step) > (3 if is_cdr else 0):
        raise InputError(
            f"the message is no valid Livox CustomMsg: {count} points in {len(data) - start} bytes"
        )
    body = np.zeros(count * step, np.uint8)
    present = np.frombuffer(data, np.uint8, min(len(body), len(data) - start), start)
    body[: len(present)] = present
    return SimpleNamespace(
        header=SimpleNamespace(stamp=SimpleNamespace(sec=sec, nanosec=nanosec), frame_id=frame),
        height=1,
        width=count,
        fields=[SimpleNamespace(name=n, offset=o, datatype=kind, count=1) for n, o, kind in FIELDS],
        is_bigendian=order == ">",
        point_step=step,
        row_step=len(body),
        data=body,
        is_dense=False,
    )
