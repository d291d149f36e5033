"""Voxel means sorted by place, so that those near a point lie in a few unbroken runs.

Space is cut into bars along x, and each bar into slices. A hash of a bar's y and z gives its first
slot, and its slices follow. Bars may share slots: every search tests distances anyway.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cells import WALL_OFFSET
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Voxels: the width and the height of a bar. A slice is one voxel long.
BAR = 4.0
# The means that a search tests at once. A fixed number lets the compiler use vector instructions.
BLOCK = 16
# 2^64 over the plastic number, and over its square: neighbouring bars get slots far apart.
_SPREAD_Y, _SPREAD_Z = np.uint64(0xC13FA9A902A6328F), np.uint64(0x91E10DA5C79E7B1D)
# The low bits of a squared distance that hold a place in `sorted`, so that one minimum gives both.
_PLACE = (1 << 26) - 1


class VoxelIndex(NamedTuple):
    """What the kernels take.

    Attributes:
        voxels: (N, 3+) rows, which begin with x, y and z.
        sorted: x, y, z and row. Slot s holds the columns from ``starts[s]`` to ``starts[s + 1]``.
        left, right: the range of x that is sliced. The outermost slices hold what lies beyond.
        shift: the bits of a hash that are dropped.
        spacing: of the means.
    """

    voxels: Array
    sorted: Array
    starts: Array
    left: float
    right: float
    shift: int
    voxel_size: float
    spacing: float
    is_2d: bool


@kernel
def index_of(voxels: Array, hits: int, size: float, spacing: float, is_2d: bool) -> VoxelIndex:
    """Return the index of those `voxels` whose column `hits` is above zero."""
    live, count, left, right = np.empty((len(voxels), 4)), 0, math.inf, -math.inf
    for row in range(len(voxels)):
        x = voxels[row, 0]
        live[count, 0], live[count, 1], live[count, 2] = x, voxels[row, 1], voxels[row, 2]
        live[count, 3], left, right = row, min(left, x), max(right, x)
        count += voxels[row, hits] > 0
    bits = int(np.log2(count + BLOCK**3)) + 2
    left, right = (left, min(right, left + size * 2**bits)) if count else (0.0, 0.0)
    starts = np.zeros(2**bits + int((right - left) / size) + 2, np.int32)
    means, slots = np.empty((4, count + BLOCK)), np.empty(count, np.uint64)
    index = VoxelIndex(voxels, means, starts, left, right, 64 - bits, size, spacing, is_2d)
    for i in range(count):
        slots[i] = _slot(live[i, 0], bar_at(live[i, 1], index), bar_at(live[i, 2], index), index)
        starts[slots[i]] += 1
    total = 0
    for slot in range(len(starts)):
        total += starts[slot]
        starts[slot] = total
    for i in range(count):
        starts[slots[i]] -= 1
        for column in range(4):
            means[column, np.uint64(starts[slots[i]])] = live[i, column]
    for column in range(4):
        means[column, count:] = np.finfo(np.float32).max  # The last block ends far from all.
    return index


@helper
def bar_at(coordinate: float, index: VoxelIndex) -> int:
    """Return the number of the bar along y or z."""
    return int(np.floor(coordinate / (BAR * index.voxel_size) + WALL_OFFSET))


@helper
def to_wall(origin: float, way: float, bar: int, index: VoxelIndex) -> float:
    """Return how far a ray goes until it leaves a `bar`. All are given along y, or along z."""
    wall = (bar + (way > 0) - WALL_OFFSET) * BAR * index.voxel_size
    return (wall - origin) / way if way else math.inf


@helper
def _slot(x: float, j: int, k: int, index: VoxelIndex) -> np.uint64:
    x = min(x, index.right) if x > index.left else index.left  # NaN too must stay in the array.
    along = int((x - index.left) / index.voxel_size)
    first = (np.uint64(j) * _SPREAD_Y + np.uint64(k) * _SPREAD_Z) >> np.uint64(index.shift)
    return first + np.uint64(along)


@helper
def run_of(x: float, reach: float, j: int, k: int, index: VoxelIndex) -> tuple[int, int]:
    """Return the range of `sorted` that holds the means of bar (j, k) within `reach` of x."""
    first, last = _slot(x - reach, j, k, index), _slot(x + reach, j, k, index)
    return index.starts[first], index.starts[last + np.uint64(1)]


@helper
def nearest_voxel(x: float, y: float, z: float, reach: float, index: VoxelIndex) -> int:
    """Return the row of the voxel nearest to a point, or -1 if none is within `reach`."""
    b, c, none = bar_at(y, index), bar_at(z, index), _with_place(reach * reach, 0)
    best = _nearer(x, y, z, run_of(x, reach, b, c, index), index.sorted, none)
    reach = math.sqrt(np.int64(best).view(np.float64))
    height = 0.0 if index.is_2d else reach
    for j in range(bar_at(y - reach, index), bar_at(y + reach, index) + 1):
        for k in range(bar_at(z - height, index), bar_at(z + height, index) + 1):
            if j != b or k != c:
                best = _nearer(x, y, z, run_of(x, reach, j, k, index), index.sorted, best)
    return int(index.sorted[3, best & _PLACE]) if best < none else -1


@helper
def _with_place(squared: float, place: int) -> int:
    return int(np.float64(squared).view(np.int64) & ~_PLACE | place)


@helper
def _nearer(x: float, y: float, z: float, run: tuple[int, int], means: Array, best: int) -> int:
    for first in range(run[0], run[1], BLOCK):
        for lane in range(BLOCK):
            i = np.uint64(first + lane)
            squared = (means[0, i] - x) ** 2 + (means[1, i] - y) ** 2 + (means[2, i] - z) ** 2
            best = min(best, _with_place(squared, first + lane))
    return best


@helper
def scatter(
    px: float, py: float, pz: float, radius: float, index: VoxelIndex
) -> tuple[float, float, float, float, float, float, float]:
    """Return the number of voxels within `radius` of a point, and their covariance."""
    count = sx = sy = sz = xx = yy = zz = xy = xz = yz = 0.0
    means, height = index.sorted, 0.0 if index.is_2d else radius
    for j in range(bar_at(py - radius, index), bar_at(py + radius, index) + 1):
        for k in range(bar_at(pz - height, index), bar_at(pz + height, index) + 1):
            start, stop = run_of(px, radius, j, k, index)
            for first in range(start, stop, BLOCK):
                for lane in range(BLOCK):
                    i = np.uint64(first + lane)
                    x, y, z = means[0, i] - px, means[1, i] - py, means[2, i] - pz
                    is_near = x * x + y * y + z * z < radius * radius
                    inside = np.float64(is_near & (first + lane < stop))
                    x, y, z = inside * x, inside * y, inside * z
                    count, sx, sy, sz = count + inside, sx + x, sy + y, sz + z
                    xx, yy, zz = xx + x * x, yy + y * y, zz + z * z
                    xy, xz, yz = xy + x * y, xz + x * z, yz + y * z
    x, y, z = sx / count, sy / count, sz / count
    xx, yy, zz = xx / count - x * x, yy / count - y * y, zz / count - z * z
    return count, xx, yy, zz, xy / count - x * y, xz / count - x * z, yz / count - y * z
