"""Motion at a constant twist: (6,) linear, then angular velocity, both in the moving frame."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array, pose_error


def separation(T_parent_a: Array, T_parent_b: Array, radius: float) -> float:
    """Return about how far apart two poses put points that lie `radius` from the sensor."""
    angle, distance = pose_error(T_parent_a, T_parent_b)
    return math.hypot(distance, radius * math.radians(angle))


@kernel
def deskew(points: Array, times: Array, twist: Array) -> Array:
    """Return (N, 3) points, each measured at its one of (N,) `times`, in the frame of time 0.

    With u = v + w x p, the screw is ``p + t u + t^2/2 w x u + t^3/6 w x (w x u)``; the next term
    is 0.03 % of the range at a rotation of 0.3 rad. (0, 0, 0) means no return, and stays.
    """
    moved = np.empty((len(points), 3))
    a, b, c = twist[3], twist[4], twist[5]
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        t = times[i] if x != 0 or y != 0 or z != 0 else 0.0
        u, v, w = twist[0] + b * z - c * y, twist[1] + c * x - a * z, twist[2] + a * y - b * x
        factor = 1.0
        for order in range(1, 4):
            factor *= t / order
            x, y, z = x + factor * u, y + factor * v, z + factor * w
            u, v, w = b * w - c * v, c * u - a * w, a * v - b * u
        moved[i, 0], moved[i, 1], moved[i, 2] = x, y, z
    return moved
