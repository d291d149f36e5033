"""Every pair of points within a radius: one search serves the normals and both FPFH passes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cells import STEP_X, STEP_Y, empty_table, find_slot
from fracgm_ros.cloud.voxel_grid import group_by_cell
from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array

# Of the 27 cells around a cell, itself and the 13 after it: the others list the pair themselves.
_LATER_CELLS = 14


class Neighbours(NamedTuple):
    """The `points` as ``given[order]``, sorted by cell, and their pairs, each listed once.

    Point i is paired with ``partners[starts[i]:starts[i + 1]]``.
    """

    order: Array
    points: Array
    starts: Array
    partners: Array


def find_neighbours(points: Array, radius: float) -> Neighbours:
    """Return the pairs within `radius` of float64 points (N, 3) or surfels (N, 6)."""
    table, keys = empty_table(len(points))
    cell_of, sums = group_by_cell(points, 1.0 / radius, 0.0, table, keys)
    return Neighbours(*_pair_up(points, cell_of, sums, table, keys, radius * radius))


@kernel
def _pair_up(
    points: Array, cell_of: Array, sums: Array, table: Array, keys: Array, radius_squared: float
) -> tuple[Array, Array, Array, Array]:
    """Sort points by cell, then compare each cell's points with those of the cells after it.

    Those are copied once per cell into one row per coordinate, so that distances vectorise.
    """
    count, cells = len(points), len(sums)
    first = np.empty(cells + 2, np.int64)  # cell c ends up as first[c]:first[c + 1]
    first[0] = first[1] = 0
    for cell in range(cells):
        first[cell + 2] = first[cell + 1] + np.int64(sums[cell, 3])
    order, ordered = np.empty(count, np.int64), np.empty((count, 3))
    for i in range(count):
        place = first[cell_of[i] + 1]
        first[cell_of[i] + 1] += 1
        order[place] = i
        for axis in range(3):
            ordered[place, axis] = points[i, axis]

    around = np.empty((cells, _LATER_CELLS), np.int64)
    compared = most = 0
    for cell in range(cells):
        size = 0
        for k in range(_LATER_CELLS):
            step = ((k + 13) // 9 - 1) * STEP_X + ((k + 13) // 3 % 3 - 1) * STEP_Y + (k + 1) % 3 - 1
            other = around[cell, k] = table[find_slot(table, keys, keys[cell] + step)] - 1
            if other >= 0:
                size += first[other + 1] - first[other]
        compared += size * (first[cell + 1] - first[cell])
        most = max(most, size)

    starts, partners = np.empty(count + 1, np.int64), np.empty(compared + 1, np.uint32)
    near, index = np.empty((3, most), np.float32), np.empty(most, np.uint32)
    within, limit = np.empty(most, np.uint8), np.float32(radius_squared)
    pairs = np.uint64(0)
    for cell in range(cells):
        size, own = 0, first[cell]
        for k in range(_LATER_CELLS):
            other = around[cell, k]
            if other >= 0:
                for j in range(first[other], first[other + 1]):
                    for axis in range(3):
                        near[axis, size] = ordered[j, axis] - ordered[own, axis]
                    index[size] = j
                    size += 1
        for i in range(first[cell + 1] - own):
            starts[own + i] = pairs
            x, y, z = near[0, i], near[1, i], near[2, i]
            for j in range(size):
                dx, dy, dz = near[0, j] - x, near[1, j] - y, near[2, j] - z
                within[j] = dx * dx + dy * dy + dz * dz < limit
            for slot in range(np.uint64(i + 1), np.uint64(size)):
                partners[pairs] = index[slot]
                pairs += np.uint64(within[slot])
    starts[count] = pairs
    return order, ordered, starts, partners[:pairs]
