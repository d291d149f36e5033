"""The record that is kept for each cell in which something was hit."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from fracgm_ros.geometry import Array
from fracgm_ros.mapping.grid.window import ScanWindow

OBSTACLE = np.dtype(
    [
        ("key", np.int64),  # its row and column in the map
        ("x", np.float64),  # the mean of its hits
        ("y", np.float64),
        ("parts", np.uint64),  # a bit for each of its PARTS x PARTS that was hit
        ("layers", np.uint64),  # a bit for each layer above the ground that the thing fills
        ("lasting", np.uint64),  # those that two scans or more have shown
        ("hits", np.float32),  # the scans that have hit it
        ("log_odds", np.float32),  # in hits; it is occupied above 0
        ("level", np.float32),  # the ground's height
        ("top", np.float32),  # the highest hit above that
        ("width", np.float32),  # of the thing, as far as it lies near the cell
        ("range", np.float32),  # the least from which it was hit
        ("bearing", np.float32),  # the middle of those of the rays that have hit it
        ("spread", np.float32),  # their widest angle from it; pi once a ray between has passed
        ("first", np.float32),  # the metres driven at its first hit
        ("last", np.float32),  # and at its last
        ("is_upright", np.bool_),  # whether one scan has hit the thing at several heights
        ("is_passed", np.bool_),  # whether it was ever seen through
        ("is_glint", np.bool_),  # whether it has answered after that
        ("is_glass", np.bool_),
    ],
    align=True,
)
# Parts of a cell along each edge.
PARTS = 8
# Log odds down to which a thing may still be there.
DOUBTFUL = -1.0
# Bits of a key for the column.
_BITS = 32


def keys_of(columns: Array, rows: Array) -> Array:
    """Return one number for each cell of the map."""
    keys: Array = (rows << _BITS) + columns + (1 << (_BITS - 1))
    return keys


def cells_of(keys: Array) -> tuple[Array, Array]:
    """Return the columns and the rows of keys."""
    return (keys & ((1 << _BITS) - 1)) - (1 << (_BITS - 1)), keys >> _BITS


def places_of(obstacles: Array) -> Array:
    """Return their (N, 2) x and y."""
    return np.column_stack([obstacles["x"], obstacles["y"]])


def cells_under(obstacles: Array, window: ScanWindow) -> tuple[Array, Array]:
    """Return the rows and the columns of a window's cells that obstacles stand in."""
    rows, columns = window.cells_of(places_of(obstacles) - window.cell * window.corner)
    return rows.clip(0, window.shape[0] - 1), columns.clip(0, window.shape[1] - 1)


def near_pairs(these: Array, those: Array, distance: float) -> tuple[Array, Array]:
    """Return the rows, in two arrays of (N, 2) places, of all pairs within a distance."""
    one, other = (cKDTree(each, balanced_tree=False) for each in (these, those))
    pairs = one.sparse_distance_matrix(other, distance, output_type="ndarray")
    return pairs["i"], pairs["j"]
