"""A cloud as small flat patches, with a constant-time lookup of the patch near any point."""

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

# Width of a cell, in patch spacings. A lookup reaches from half of this to one and a half.
CELL_WIDTH = 1.5


class Surface(NamedTuple):
    """Patches (N, 6), each a point and its normal, and the cells that they lie in or near.

    ``nearest[number]`` is the patch nearest to the middle of the cell of that number. A lookup
    may thus miss the nearest patch by a cell's width, which changes little in the distance to
    its plane.
    """

    patches: Array
    table: Array
    keys: Array
    nearest: Array
    cell_size: float


def index_patches(patches: Array, spacing: float) -> Surface:
    """Return the surface of (N, 6) patches that lie about `spacing` apart."""
    table, keys = empty_table(8 * len(patches))
    cell_size = CELL_WIDTH * spacing
    return Surface(patches, table, keys, _claim_cells(patches, table, keys, cell_size), cell_size)


@kernel
def _claim_cells(patches: Array, table: Array, keys: Array, cell_size: float) -> Array:
    """Enter the 8 cells nearest to each patch in an empty table; return their nearest patches."""
    nearest, gap = np.empty(len(keys), np.uint32), np.empty(len(keys), np.float32)
    per_length, half, cells = 1.0 / cell_size, cell_size / 2, 0
    for i in range(len(patches)):
        x, y, z = patches[i, 0] - half, patches[i, 1] - half, patches[i, 2] - half
        lowest = cell_key(x, y, z, per_length)
        # Where the patch lies from the middle of the lowest of its cells, in cells.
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
