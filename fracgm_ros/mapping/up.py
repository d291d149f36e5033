"""Which way is up in a map, and the turn that makes that its z axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, rigid
from fracgm_ros.mapping.ground_normal import ground_normal
from fracgm_ros.mapping.key_frames import KeyFrame

# What has told which way is up.
BY_BASE, BY_GRAVITY, BY_GROUND = "the base's frame", "gravity", "the ground and the path"
BY_SCANNER, BY_ORIGIN = "the 2D scanner's frame", "the given origin"
# The cosine within which two directions are the same. A floor is no more level than 2 degrees, and
# a frame that is as good stays as it is.
SAME = math.cos(math.radians(2))
# The cosine of a 2D scanner's greatest tilt.
LEVEL_SCANNER = math.cos(math.radians(20))
# The cosine under which a direction lies more along a plane than across it.
ACROSS = 0.5
_Z = np.array([0.0, 0.0, 1.0])


class Up(NamedTuple):
    """The 4x4 `turn` that points a map's z up, and the `source` that tells; "" if none does."""

    turn: Array
    source: str


def find_up(
    frames: Sequence[KeyFrame], poses: Array, base: Array | None, gravity: Array | None
) -> Up:
    """Take scans at (N, 4, 4) poses, and the unit vectors that the `base`'s z axis and the
    accelerometer give as up, if they do.

    The base counts unless the others contradict it: it may be carried, have begun on a ramp, or
    have a wrong mounting on TF. An accelerometer that points along the ground is not showing
    gravity: some drivers take that out.
    """
    if frames[0].is_2d:
        return _up_of_scanner(poses[0, :3, 2], base, gravity)
    up, source = ground_normal(frames, poses, base), BY_GROUND
    known = base if up is None else up
    if gravity is not None and (known is None or abs(gravity @ known) > ACROSS):
        up, source = gravity, BY_GRAVITY
    if base is not None and (up is None or up @ base > SAME):
        up, source = base, BY_BASE
    return Up(np.eye(4), "") if up is None else Up(_turn_to(up), source)


def _up_of_scanner(normal: Array, base: Array | None, gravity: Array | None) -> Up:
    """A 2D scanner sees no ground. Its plane is taken as level, and only its side may be wrong."""
    if base is None and gravity is not None and abs(normal @ gravity) > ACROSS:
        return Up(_turn_to(normal * math.copysign(1.0, normal @ gravity)), BY_GRAVITY)
    is_level = abs(normal[2]) > LEVEL_SCANNER
    return Up(np.eye(4), (BY_SCANNER if base is None else BY_BASE) if is_level else "")


def _turn_to(up: Array) -> Array:
    """Return the 4x4 rotation from `up` to z that keeps the heading of x, or of y if x is steep."""
    if up @ _Z > SAME:
        return np.eye(4)
    x = (
        np.eye(3)[0] - up[0] * up
        if abs(up[0]) < abs(up[1:]).max() + 0.5
        else np.cross((0, 1, 0), up)
    )
    x /= np.linalg.norm(x)
    return rigid([x, np.cross(up, x), up])
