"""Data association: each source surfel is paired with the target surfel near it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cells import cell_key, find_slot
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array
from fracgm_ros.solver.motion import FREE_AXES
from fracgm_ros.solver.point_to_plane import DISTANCE, FIXED_AXIS, RESIDUAL, SOLVER_ROWS, WEIGHT

# Surfels whose normals differ by more than about 37 degrees are not the same surface.
MIN_COSINE = 0.8
# Share of the Hessian's trace that holds the pose while one set of associations is solved, for
# each axis of each motion model.
DAMPING = {name: np.where(free, 1e-3, FIXED_AXIS) for name, free in FREE_AXES.items()}
# Below the solver's rows, the table holds the source's points in the target's frame.
POINT, TABLE_ROWS = slice(SOLVER_ROWS, SOLVER_ROWS + 3), SOLVER_ROWS + 3


class Fit(NamedTuple):
    """H poses, and how the source's samples fit the target under each.

    A small motion is (v, w): ``p -> p + v + w x (p - pivot)``, in the target's frame.
    """

    poses: Array  # (H, 4, 4)
    pivots: Array  # (H, 3): the mean of the associated samples
    hessians: Array  # (H, 6, 6): sum of weight * J^T J
    num_inliers: Array  # (H,): sum of the weights
    num_in_range: Array  # (H,): samples that have a target surfel nearby, inliers or not
    table: Array  # (TABLE_ROWS, M): a column for each associated sample, under the last pose

    @property
    def rmse(self) -> float:
        """The weighted root mean square residual under the last pose; NaN without inliers."""
        squares = np.einsum("n,n,n", self.table[WEIGHT], self.table[RESIDUAL], self.table[RESIDUAL])
        return math.sqrt(squares / self.num_inliers[-1]) if self.num_inliers[-1] else math.nan


@kernel
def associate(
    T: Array,
    samples: Array,
    surfels: Array,
    slots: Array,
    keys: Array,
    nearest: Array,
    cell_size: float,
    signed: bool,
    table: Array,
    pivot: Array,
) -> tuple[int, int]:
    """Fill the solver's `table` and the (3,) `pivot` for (N, 6) `samples` moved by T.

    The five arguments after `samples` are the target's `SurfelIndex`. `signed` says whether the
    normals of both clouds face their sensors. Returns how many samples are associated, and how
    many have a surfel in range.

    The distance is ``n . (T p - q)``, n being the mean of both normals, as in symmetric ICP: two
    points of one curved surface then have no residual.
    """
    per_length, count, in_range = 1.0 / cell_size, 0, 0
    px = py = pz = 0.0
    for i in range(len(samples)):
        x, y, z = _rotate(T, samples[i, 0], samples[i, 1], samples[i, 2])
        x, y, z = x + T[0, 3], y + T[1, 3], z + T[2, 3]
        cell = slots[find_slot(slots, keys, cell_key(x, y, z, per_length))]
        if cell == 0:
            continue
        in_range += 1
        j = nearest[np.uint64(cell - 1)]
        nx, ny, nz = _rotate(T, samples[i, 3], samples[i, 4], samples[i, 5])
        cosine = nx * surfels[j, 3] + ny * surfels[j, 4] + nz * surfels[j, 5]
        if (cosine if signed else abs(cosine)) < MIN_COSINE:
            continue
        side, k = math.copysign(0.5, cosine), np.uint64(count)
        nx = side * nx + 0.5 * surfels[j, 3]
        ny = side * ny + 0.5 * surfels[j, 4]
        nz = side * nz + 0.5 * surfels[j, 5]
        table[0, k], table[1, k], table[2, k] = nx, ny, nz
        table[DISTANCE, k] = (
            nx * (x - surfels[j, 0]) + ny * (y - surfels[j, 1]) + nz * (z - surfels[j, 2])
        )
        table[SOLVER_ROWS, k], table[SOLVER_ROWS + 1, k], table[SOLVER_ROWS + 2, k] = x, y, z
        px, py, pz, count = px + x, py + y, pz + z, count + 1
    px, py, pz = px / max(count, 1), py / max(count, 1), pz / max(count, 1)
    pivot[0], pivot[1], pivot[2] = px, py, pz
    for i in range(count):
        x, y = table[SOLVER_ROWS, i] - px, table[SOLVER_ROWS + 1, i] - py
        z = table[SOLVER_ROWS + 2, i] - pz
        nx, ny, nz = table[0, i], table[1, i], table[2, i]
        table[3, i], table[4, i], table[5, i] = y * nz - z * ny, z * nx - x * nz, x * ny - y * nx
        table[WEIGHT, i] = 1.0
    return count, in_range


@helper
def _rotate(T: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        T[0, 0] * x + T[0, 1] * y + T[0, 2] * z,
        T[1, 0] * x + T[1, 1] * y + T[1, 2] * z,
        T[2, 0] * x + T[2, 1] * y + T[2, 2] * z,
    )


@kernel
def apply_motion(T: Array, motion: Array, pivot: Array) -> None:
    """Move the 4x4 T by a (6,) motion about `pivot`. Cayley's map keeps its rotation exact."""
    a, b, c = motion[3] / 2, motion[4] / 2, motion[5] / 2
    factor = 2.0 / (1.0 + a * a + b * b + c * c)
    for i in range(3):
        T[i, 3] -= pivot[i]
    for column in range(4):
        x, y, z = T[0, column], T[1, column], T[2, column]
        u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
        T[0, column] = x + factor * (u + b * w - c * v)
        T[1, column] = y + factor * (v + c * u - a * w)
        T[2, column] = z + factor * (w + a * v - b * u)
    for i in range(3):
        T[i, 3] += pivot[i] + motion[i]
