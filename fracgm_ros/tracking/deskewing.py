"""Undoing the motion within a sweep. A twist is (6,): linear, then angular velocity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array, exp, invert, log, rigid


class SweepPath(NamedTuple):
    """A measured path through a sweep: (K, 3, 4) `poses`, seen from the sweep's middle.

    They begin at the time `first`, and are `spacing` seconds apart. It stands for this `twist`;
    any other adds its difference to it.
    """

    first: float
    spacing: float
    poses: Array
    twist: Array

    def at(self, seconds: float) -> Array:
        """Return the 4x4 pose at a time."""
        place = (seconds - self.first) / self.spacing
        k = min(max(int(place), 0), len(self.poses) - 2)
        before, after = (rigid(pose[:, :3], pose[:, 3]) for pose in self.poses[k : k + 2])
        pose: Array = before @ exp((place - k) * log(invert(before) @ after))
        return pose

    def deskew(self, points: Array, twist: Array) -> Array:
        """Do as `deskew` does, along this path."""
        moved = _along(points, self.first, self.spacing, self.poses)
        return moved if twist is self.twist else deskew(moved, twist - self.twist)


@kernel
def _along(points: Array, first: float, spacing: float, poses: Array) -> Array:
    moved = np.empty((len(points), 4))
    for i in range(len(points)):
        x, y, z, t = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
        place = (t - first) / spacing
        k = min(max(int(place), 0), len(poses) - 2)
        for axis in range(3):
            a, b = poses[k, axis], poses[k + 1, axis]
            before = a[0] * x + a[1] * y + a[2] * z + a[3]
            moved[i, axis] = before + (place - k) * (b[0] * x + b[1] * y + b[2] * z + b[3] - before)
        moved[i, 3] = t
    return moved


@kernel
def deskew(points: Array, twist: Array) -> Array:
    """Return (N, 4) rows of x, y, z and time, each moved into the sensor's frame at time 0.

    With u = v + w x p, a point goes to ``p + t u + t^2/2 w x u + t^3/6 w x (w x u)``; the next term
    is 0.03 % of the range at a rotation of 0.3 rad.
    """
    moved, a, b, c = np.empty((len(points), 4)), twist[3], twist[4], twist[5]
    for i in range(len(points)):
        x, y, z, t = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
        u, v, w = twist[0] + b * z - c * y, twist[1] + c * x - a * z, twist[2] + a * y - b * x
        factor = 1.0
        for order in range(1, 4):
            factor *= t / order
            x, y, z = x + factor * u, y + factor * v, z + factor * w
            u, v, w = b * w - c * v, c * u - a * w, a * v - b * u
        moved[i, 0], moved[i, 1], moved[i, 2], moved[i, 3] = x, y, z, t
    return moved
