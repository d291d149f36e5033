"""A constant-time lookup of the surfel near any point: approximate nearest neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cells import (
    STEP_X,
    STEP_Y,
    WALL_OFFSET,
    cell_key,
    empty_table,
    find_slot,
)
from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array

# Width of a cell, in surfel spacings. A lookup reaches from half of this to one and a half.
CELL_WIDTH = 1.5


class SurfelIndex(NamedTuple):
    """Surfels (N, 6), each a point and its normal, and the cells that they lie in or near.

    ``nearest[number]`` is the surfel nearest to the middle of the cell of that number. A lookup
    may thus miss the nearest surfel by a cell's width, which changes little in the distance to
    its plane.
    """

    surfels: Array
    table: Array
    keys: Array
    nearest: Array
    cell_size: float


def index_surfels(surfels: Array, spacing: float) -> SurfelIndex:
    """Return the index of (N, 6) surfels that lie about `spacing` apart."""
    table, keys = empty_table(8 * len(surfels))
    cell_size = CELL_WIDTH * spacing
    return SurfelIndex(
        surfels, table, keys, _claim_cells(surfels, table, keys, cell_size), cell_size
    )


@kernel
def _claim_cells(surfels: Array, table: Array, keys: Array, cell_size: float) -> Array:
    """Enter the 8 cells nearest to each surfel in an empty table; return their nearest surfels."""
    nearest, gap = np.empty(len(keys), np.uint32), np.empty(len(keys), np.float32)
    per_length, half, cells = 1.0 / cell_size, cell_size / 2, 0
    for i in range(len(surfels)):
        x, y, z = surfels[i, 0] - half, surfels[i, 1] - half, surfels[i, 2] - half
        lowest = cell_key(x, y, z, per_length)
        # Where the surfel lies from the middle of the lowest of its cells, in cells.
        x, y = x * per_length + WALL_OFFSET, y * per_length + WALL_OFFSET
        z = z * per_length + WALL_OFFSET
        x, y, z = x - np.floor(x), y - np.floor(y), z - np.floor(z)
        for corner in range(8):
            a, b, c = corner >> 2, corner >> 1 & 1, corner & 1
            key = lowest + a * STEP_X + b * STEP_Y + c
            squared = np.float32((x - a) * (x - a) + (y - b) * (y - b) + (z - c) * (z - c))
            slot = find_slot(table, keys, key)
            if table[slot] == 0:
                keys[cells], gap[cells], nearest[cells] = key, squared, i
                cells += 1
                table[slot] = cells
            else:
                cell = np.uint64(table[slot] - 1)
                nearest[cell] = i if squared < gap[cell] else nearest[cell]
                gap[cell] = min(gap[cell], squared)
    return nearest
