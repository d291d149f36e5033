"""The voxel grid: one point, the mean, for each cube that holds any."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cells import cell_key, empty_table, find_slot
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Voxels lean by this slope. An upright grid would cut the noise of a whole floor or wall at the
# same depth, and so shift all of its means one way.
SHEAR = 0.0731


def voxel_means(points: Array, voxel_size: float) -> Array:
    """Return the (M, 3) mean of the finite float64 `points` in each voxel."""
    _, sums = group_by_cell(points, 1.0 / voxel_size, SHEAR, *empty_table(len(points)))
    means: Array = sums[:, :3] / sums[:, 3:]
    return means


def weighted_means(
    rows: Array, weights: Array, voxel_size: float, columns: int = 0
) -> tuple[Array, Array]:
    """Return the weighted mean of (N, 3+) rows in each voxel, and its weight, as they first appear.

    If `weights` is empty, each row has 1. Rows of weight 0 are left out, and so are the columns
    after the first so many `columns`, if that is given.
    """
    means = np.empty((len(rows), columns or rows.shape[1]))
    return _weighted_means(rows, weights, 1.0 / voxel_size, *empty_table(len(rows)), means)


@helper
def voxel_key(x: float, y: float, z: float, per_length: float) -> int:
    """Return the key of the voxel that holds a point; voxels are ``1 / per_length`` wide."""
    return cell_key(x + SHEAR * y, y + SHEAR * z, z + SHEAR * x, per_length)


@kernel
def _weighted_means(
    rows: Array, weights: Array, per_length: float, table: Array, keys: Array, means: Array
) -> tuple[Array, Array]:
    totals, cells = np.empty(len(rows)), 0
    for i in range(len(rows)):
        key = voxel_key(rows[i, 0], rows[i, 1], rows[i, 2], per_length)
        slot, weight = find_slot(table, keys, key), weights[i] if len(weights) else 1.0
        if weight == 0:
            continue
        if table[slot] == 0:
            keys[cells], totals[cells] = key, weight
            for column in range(means.shape[1]):
                means[cells, column] = weight * rows[i, column]
            cells += 1
            table[slot] = cells
        else:
            cell = np.uint64(table[slot] - 1)
            totals[cell] += weight
            for column in range(means.shape[1]):
                means[cell, column] += weight * rows[i, column]
    for i in range(cells):
        share = 1.0 / totals[i]
        for column in range(means.shape[1]):
            means[i, column] *= share
    return means[:cells], totals[:cells]


@kernel
def group_by_cell(
    points: Array, per_length: float, shear: float, table: Array, keys: Array
) -> tuple[Array, Array]:
    """Fill an empty table. Return each point's cell, and each cell's sums of x, y, z and 1."""
    cell_of = np.empty(len(points), np.uint32)
    sums = np.empty((len(points), 4))
    cells = 0
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        key = cell_key(x + shear * y, y + shear * z, z + shear * x, per_length)
        slot = find_slot(table, keys, key)
        if table[slot] == 0:
            keys[cells] = key
            sums[cells, 0] = sums[cells, 1] = sums[cells, 2] = sums[cells, 3] = 0.0
            cells += 1
            table[slot] = cells
        cell = np.uint64(table[slot] - 1)
        cell_of[i] = cell
        sums[cell, 0] += x
        sums[cell, 1] += y
        sums[cell, 2] += z
        sums[cell, 3] += 1.0
    return cell_of, sums[:cells]


def central_points(points: Array, voxel_size: float) -> Array:
    """Return, for each voxel, the index of the point (or surfel) that lies nearest to its mean."""
    cell_of, sums = group_by_cell(points, 1.0 / voxel_size, 0.0, *empty_table(len(points)))
    return _nearest_to_mean(points, cell_of, sums)


@kernel
def _nearest_to_mean(points: Array, cell_of: Array, sums: Array) -> Array:
    nearest, closeness = np.empty(len(sums), np.int64), np.zeros(len(sums))
    for i in range(len(points)):
        cell, squared = cell_of[i], 0.0
        for axis in range(3):
            gap = points[i, axis] - sums[cell, axis] / sums[cell, 3]
            squared += gap * gap
        # Two points are equally far from their mean: rounding must not choose between them.
        if 1.0 / squared > closeness[cell] * 1.001:
            nearest[cell], closeness[cell] = i, 1.0 / squared
    return nearest
