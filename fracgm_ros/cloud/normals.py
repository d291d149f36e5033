"""Surface normals: the direction in which a point's neighbourhood is thinnest."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# A neighbourhood whose middle variance is under this share of its largest is a line, such as
# one ring of a lidar on the ground, and any direction across it could be the normal.
MIN_WIDTH = 0.01
# A surfel needs half the cloud's mean number of neighbours, within these limits: any three points
# lie on a plane.
FEWEST_NEIGHBOURS, ENOUGH_NEIGHBOURS = 3, 9
# Newton steps toward the smallest eigenvalue; from zero they cannot overshoot it.
_NEWTON_STEPS = 3


@kernel
def fit_planes(points: Array, starts: Array, partners: Array) -> tuple[Array, Array, Array]:
    """Return which points lie on a surface, their (N, 6) surfels, and all neighbour counts.

    A surfel is a point and a unit normal of either sign: the neighbours' `thinnest_axis`.
    """
    count = len(points)
    moments = np.zeros((count, 10))  # sums of 1, d and d d^T over the offsets d of neighbours
    for i in range(count):
        px, py, pz = points[i, 0], points[i, 1], points[i, 2]
        for pair in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = partners[pair]
            x, y, z = points[j, 0] - px, points[j, 1] - py, points[j, 2] - pz
            _add_offset(moments, np.uint32(i), x, y, z)
            _add_offset(moments, j, -x, -y, -z)

    needed = min(max(len(partners) / max(count, 1), FEWEST_NEIGHBOURS), ENOUGH_NEIGHBOURS)
    indices, surfels, kept = np.empty(count, np.int64), np.empty((count, 6)), 0
    for i in range(count):
        if moments[i, 0] < needed:
            continue
        share = 1.0 / (moments[i, 0] + 1.0)
        x, y, z = moments[i, 1], moments[i, 2], moments[i, 3]
        xx, xy = moments[i, 4] - x * x * share, moments[i, 7] - x * y * share
        yy, xz = moments[i, 5] - y * y * share, moments[i, 8] - x * z * share
        zz, yz = moments[i, 6] - z * z * share, moments[i, 9] - y * z * share
        _, x, y, z = thinnest_axis(xx, yy, zz, xy, xz, yz, MIN_WIDTH)
        if x != 0 or y != 0 or z != 0:
            for axis in range(3):
                surfels[kept, axis] = points[i, axis]
            surfels[kept, 3], surfels[kept, 4], surfels[kept, 5] = x, y, z
            indices[kept] = i
            kept += 1
    return indices[:kept], surfels[:kept], moments[:, 0]


@helper
def thinnest_axis(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float, min_width: float
) -> tuple[float, float, float, float]:
    """Return the smallest eigenvalue l of a covariance C, and its unit eigenvector.

    That is the longest row of adj(C - l I). It is zero if the points lie on a line, see MIN_WIDTH.
    """
    # det(C - l I) = determinant - minors l + trace l^2 - l^3
    trace = xx + yy + zz
    minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    if not minors > min_width * trace * trace:
        return 0.0, 0.0, 0.0, 0.0
    low = 0.0
    for _ in range(_NEWTON_STEPS):
        value = determinant - low * (minors - low * (trace - low))
        low += value / (minors - low * (2.0 * trace - 3.0 * low))
    xx, yy, zz = xx - low, yy - low, zz - low
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    if a >= b and a >= c:
        x, y, z = a, ab, ac
    elif b >= c:
        x, y, z = ab, b, bc
    else:
        x, y, z = ac, bc, c
    length = math.sqrt(x * x + y * y + z * z)
    if not length > 0:
        return 0.0, 0.0, 0.0, 0.0
    return low, x / length, y / length, z / length


@helper
def _add_offset(moments: Array, i: np.uint32, x: float, y: float, z: float) -> None:
    terms = 1.0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z
    for k in range(len(terms)):
        moments[i, k] += terms[k]


@kernel
def centre_and_orient(surfels: Array, viewpoint: Array) -> tuple[Array, Array, float]:
    """Return the surfels around their mean, facing `viewpoint`; that mean; and their RMS radius."""
    count, centre = len(surfels), np.zeros(3)
    for i in range(count):
        for axis in range(3):
            centre[axis] += (surfels[i, axis] - surfels[0, axis]) / count
    for axis in range(3):
        centre[axis] += surfels[0, axis]
    centred, squared = np.empty((count, 6)), 0.0
    for i in range(count):
        facing = 0.0
        for axis in range(3):
            facing += surfels[i, axis + 3] * (viewpoint[axis] - surfels[i, axis])
        for axis in range(3):
            centred[i, axis] = surfels[i, axis] - centre[axis]
            centred[i, axis + 3] = math.copysign(1.0, facing) * surfels[i, axis + 3]
            squared += centred[i, axis] * centred[i, axis]
    return centred, centre, math.sqrt(squared / count)
