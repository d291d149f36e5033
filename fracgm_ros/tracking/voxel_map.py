"""Voxel means indexed by place. A voxel's plane is fitted when it is first asked for.

So a step costs the same in a map of any size, and normals come from all the scans that were fused,
however sparse each one is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cells import STEP_X, STEP_Y, WALL_OFFSET, empty_table, find_slot
from fracgm_ros.cloud.normals import thinnest_axis
from fracgm_ros.cloud.voxel_grid import group_by_cell, weighted_means
from fracgm_ros.compute.jit import helper, kernel, rare_helper
from fracgm_ros.geometry import Array

# Columns of a voxel: its mean; the mean unit vector toward the sensors that saw it, or zero; its
# unit normal; and the variances across its plane (length^2) and of the normal's angle (rad^2).
X, VIEW, NORMAL, THICKNESS, TILT, KIND, COLUMNS = 0, 3, 6, 9, 10, 11, 12
# Kinds. A voxel has a front and a back if it was seen from one side. A post is a 2D obstacle too
# small to have a normal.
NOT_FITTED, NO_SURFACE, ONE_SIDED, TWO_SIDED, POST = range(5)
# Voxels. A 2D scan has few points, and its door frames are worth keeping apart from its walls.
GRAIN_2D = 0.6
# Voxels along the edge of a cell of the index.
CELL = 4.0
# The voxels of a level, in those of the level below.
COARSENING = 3.0
# Grains: the radii tried in turn for a plane's neighbourhood, and for a line's in 2D.
RADII = (1.8, 2.7, 4.0)
# Voxels that prove a plane, and a line: twice what defines one, less the voxel itself in 2D.
PLANE_VOXELS, LINE_VOXELS = 7, 3
# Any two lines that meet span a plane, as a ring on the floor and a column on a wall do. They have
# this many voxels per voxel of radius at most, and such a plane's normal may be off by this (rad).
TWO_LINES, UNPROVEN_TILT = 3.3, 0.3
# A neighbourhood whose middle variance is under about this share of its largest is a ring.
MIN_WIDTH = 0.06
# Sine of the angle between a plane and the rays that saw it. One ring of a lidar spans a plane
# that holds its rays, whatever it lies on.
MIN_INCIDENCE = 0.04
# The same sine, averaged over the rays, that shows that they came from one side.
ONE_SIDE = 0.15
# Voxels: a standard deviation across a plane that scattered points rarely stay under.
THIN = 0.25


class VoxelIndex(NamedTuple):
    """What the kernels take. Cell c holds ``voxels[starts[c]:starts[c + 1]]``."""

    voxels: Array
    starts: Array
    table: Array
    keys: Array
    voxel_size: float
    grain: float
    is_2d: bool


def grain(voxel_size: float, is_2d: bool) -> float:
    """Return the spacing of the means that scans and maps keep."""
    return voxel_size * (GRAIN_2D if is_2d else 1.0)


class Voxels:
    """(N, 6+) `rows` of means and views, and their indices, each built when it is first used."""

    def __init__(self, rows: Array, voxel_size: float, is_2d: bool) -> None:
        self.voxel_size, self.is_2d = voxel_size, is_2d
        self.replace(rows)

    def replace(self, rows: Array) -> None:
        """Hold other rows."""
        self.rows = rows
        self._indices: dict[int, tuple[VoxelIndex, Array]] = {}

    def index(self, level: int = 0) -> VoxelIndex:
        """Return the voxels; at each level above 0, they are `COARSENING` times as large."""
        if level not in self._indices:
            size = self.voxel_size * COARSENING**level
            spacing = grain(size, self.is_2d)
            rows = weighted_means(self.rows, np.empty(0), spacing)[0] if level else self.rows
            table, keys = empty_table(len(rows))
            cell_of, sums = group_by_cell(rows, 1 / (CELL * size), 0.0, table, keys)
            voxels, starts, order = _sort_by_cell(rows, cell_of, sums)
            index = VoxelIndex(voxels, starts, table, keys, size, spacing, self.is_2d)
            self._indices[level] = index, order
        return self._indices[level][0]

    def rows_of(self, voxels: Array) -> Array:
        """Return the rows that voxels of ``index(0)`` came from."""
        rows: Array = self._indices[0][1][voxels] if len(voxels) else voxels
        return rows


@kernel
def _sort_by_cell(rows: Array, cell_of: Array, sums: Array) -> tuple[Array, Array, Array]:
    starts = np.zeros(len(sums) + 2, np.int64)
    for cell in range(len(sums)):
        starts[cell + 2] = starts[cell + 1] + np.int64(sums[cell, 3])
    voxels, order = np.empty((len(rows), COLUMNS)), np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        place = starts[cell_of[i] + 1]
        starts[cell_of[i] + 1] += 1
        for column in range(NORMAL):
            voxels[place, column] = rows[i, column]
        voxels[place, KIND], order[place] = NOT_FITTED, i
    return voxels, starts, order


@helper
def cell_at(coordinate: float, index: VoxelIndex) -> int:
    """Return the number of the cell along one axis."""
    return int(np.floor(coordinate / (CELL * index.voxel_size) + WALL_OFFSET))


@helper
def rows_of(i: int, j: int, k: int, index: VoxelIndex) -> tuple[np.uint64, np.uint64]:
    """Return the range of the voxels in a cell."""
    cell = index.table[find_slot(index.table, index.keys, i * STEP_X + j * STEP_Y + k)]
    if cell == 0:
        return np.uint64(0), np.uint64(0)
    return np.uint64(index.starts[np.uint64(cell - 1)]), np.uint64(index.starts[np.uint64(cell)])


@helper
def _gap(coordinate: float, cell: int, index: VoxelIndex) -> float:
    """Return the squared distance to a cell along one axis."""
    width = CELL * index.voxel_size
    gap = max(abs(coordinate - (cell + 0.5 - WALL_OFFSET) * width) - width / 2, 0.0)
    return gap * gap


@helper
def nearest_voxel(x: float, y: float, z: float, reach: float, index: VoxelIndex) -> int:
    """Return the row of the voxel nearest to a point, or -1 if none is within `reach`."""
    voxels, best, least = index.voxels, -1, reach * reach
    a, b, c = cell_at(x, index), cell_at(y, index), cell_at(z, index)
    first, last = rows_of(a, b, c, index)
    for row in range(first, last):
        squared = (voxels[row, 0] - x) ** 2 + (voxels[row, 1] - y) ** 2 + (voxels[row, 2] - z) ** 2
        best, least = (int(np.int64(row)), squared) if squared < least else (best, least)
    reach = math.sqrt(least)
    height = 0.0 if index.is_2d else reach
    for i in range(cell_at(x - reach, index), cell_at(x + reach, index) + 1):
        for j in range(cell_at(y - reach, index), cell_at(y + reach, index) + 1):
            level = _gap(x, i, index) + _gap(y, j, index)
            for k in range(cell_at(z - height, index), cell_at(z + height, index) + 1):
                if (i == a and j == b and k == c) or level + _gap(z, k, index) >= least:
                    continue
                first, last = rows_of(i, j, k, index)
                for row in range(first, last):
                    squared = (voxels[row, 0] - x) ** 2 + (voxels[row, 1] - y) ** 2
                    squared += (voxels[row, 2] - z) ** 2
                    best, least = (
                        (int(np.int64(row)), squared) if squared < least else (best, least)
                    )
    return best


@rare_helper
def fit_surface(row: int, index: VoxelIndex) -> None:
    """Give a voxel the plane of its smallest neighbourhood that spans one; in 2D, the line."""
    voxel = index.voxels[row]
    voxel[KIND] = NO_SURFACE
    for radius in RADII:
        count, xx, yy, zz, xy, xz, yz = _scatter(voxel, radius * index.grain, index)
        if index.is_2d:
            spread, angle = math.hypot(xx - yy, 2 * xy), math.atan2(2 * xy, xx - yy) / 2
            thickness, x, y, z = (xx + yy - spread) / 2, -math.sin(angle), math.cos(angle), 0.0
            width = xx + yy - thickness
            if count < LINE_VOXELS:
                voxel[KIND], voxel[THICKNESS], voxel[TILT] = POST, index.grain**2 / 12, 0.0
                if radius == RADII[0]:
                    continue
                return
        else:
            thickness, x, y, z = thinnest_axis(xx, yy, zz, xy, xz, yz, MIN_WIDTH)
            if count < PLANE_VOXELS or (x == 0 and y == 0 and z == 0):
                continue
            minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
            width = minors / (xx + yy + zz)  # about the middle variance
        facing = x * voxel[VIEW] + y * voxel[VIEW + 1] + z * voxel[VIEW + 2]
        is_seen = voxel[VIEW] != 0 or voxel[VIEW + 1] != 0 or voxel[VIEW + 2] != 0
        if is_seen and abs(facing) < MIN_INCIDENCE and not index.is_2d:
            continue
        side = math.copysign(1.0, facing)
        voxel[NORMAL], voxel[NORMAL + 1], voxel[NORMAL + 2] = side * x, side * y, side * z
        voxel[THICKNESS] = max(thickness, 0.0)
        voxel[TILT] = voxel[THICKNESS] / (width * count)
        if not index.is_2d and count <= TWO_LINES * radius:
            voxel[TILT] += UNPROVEN_TILT**2
        voxel[KIND] = (
            ONE_SIDED if abs(facing) > ONE_SIDE + 2 * math.sqrt(voxel[TILT]) else TWO_SIDED
        )
        return


@kernel
def count_thin(index: VoxelIndex, stride: int) -> tuple[int, int]:
    """Of every `stride`-th voxel, count those on a plane thinner than `THIN`, and on any."""
    thin = fitted = 0
    for row in range(0, len(index.voxels), stride):
        fit_surface(row, index)
        if index.voxels[row, KIND] != NO_SURFACE:
            thin += index.voxels[row, THICKNESS] < (THIN * index.voxel_size) ** 2
            fitted += 1
    return thin, fitted


@helper
def _scatter(
    voxel: Array, radius: float, index: VoxelIndex
) -> tuple[float, float, float, float, float, float, float]:
    """Return the number of voxels within `radius` of one, and their covariance."""
    voxels, px, py, pz = index.voxels, voxel[0], voxel[1], voxel[2]
    count = sx = sy = sz = xx = yy = zz = xy = xz = yz = 0.0
    height = 0.0 if index.is_2d else radius
    for i in range(cell_at(px - radius, index), cell_at(px + radius, index) + 1):
        for j in range(cell_at(py - radius, index), cell_at(py + radius, index) + 1):
            for k in range(cell_at(pz - height, index), cell_at(pz + height, index) + 1):
                first, last = rows_of(i, j, k, index)
                for row in range(first, last):
                    x, y, z = voxels[row, 0] - px, voxels[row, 1] - py, voxels[row, 2] - pz
                    inside = np.float64(x * x + y * y + z * z < radius * radius)
                    x, y, z = inside * x, inside * y, inside * z
                    count, sx, sy, sz = count + inside, sx + x, sy + y, sz + z
                    xx, yy, zz = xx + x * x, yy + y * y, zz + z * z
                    xy, xz, yz = xy + x * y, xz + x * z, yz + y * z
    x, y, z = sx / count, sy / count, sz / count
    return (
        count,
        xx / count - x * x,
        yy / count - y * y,
        zz / count - z * z,
        xy / count - x * y,
        xz / count - x * z,
        yz / count - y * z,
    )
