"""A hash table of cubic cells, which the voxel grid and both neighbour searches stand on.

A cell's key packs its three integer coordinates. `table` holds, by open addressing, each cell's
number plus one, and ``keys[number]`` its key. Cells are numbered as they appear, so nothing is
sorted, and memory follows the number of points and not the volume that they span.
"""

from __future__ import annotations

import numpy as np

from fracgm_ros.compute.jit import helper
from fracgm_ros.geometry import Array

# Bits per coordinate: cells share a key only if they lie a multiple of 2^21 cells apart.
AXIS_BITS = 21
STEP_X, STEP_Y, STEP_Z = 1 << 2 * AXIS_BITS, 1 << AXIS_BITS, 1
# Cell walls avoid round coordinates, where floors and gridded data would sit right on them.
WALL_OFFSET = 0.3819
# 2^64 over the golden ratio: multiplying by it spreads neighbouring keys evenly.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


def empty_table(capacity: int) -> tuple[Array, Array]:
    """Return `table` and `keys` with room for `capacity` cells."""
    slots = 1 << (capacity + capacity // 4).bit_length()
    return np.zeros(slots, np.int32), np.empty(capacity, np.int64)


@helper
def cell_key(x: float, y: float, z: float, per_length: float) -> int:
    """Return the key of the cell that holds a point; cells are ``1 / per_length`` wide."""
    i = np.int64(np.floor(x * per_length + WALL_OFFSET))
    j = np.int64(np.floor(y * per_length + WALL_OFFSET))
    k = np.int64(np.floor(z * per_length + WALL_OFFSET))
    return i * STEP_X + j * STEP_Y + k * STEP_Z  # type: ignore[return-value]


@helper
def find_slot(table: Array, keys: Array, key: int) -> np.uint64:
    """Return the slot of `key`, or the empty one where it belongs."""
    mask = np.uint64(len(table) - 1)
    slot = ((np.uint64(key) * _SPREAD) >> np.uint64(34)) & mask
    while table[slot] != 0 and keys[np.uint64(table[slot] - 1)] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot
