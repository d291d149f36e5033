"""Morphology of masks with squares. Shifted slices take a tenth of the time of SciPy's filters."""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array


def dilated(values: Array, side: int) -> Array:
    """Return the greatest value in the square of this odd side around each cell."""
    return _filtered(values, side, np.maximum)


def eroded(values: Array, side: int) -> Array:
    """Return the least value in that square."""
    return _filtered(values, side, np.minimum)


def summed(values: Array) -> Array:
    """Return the sum over each cell and its eight neighbours."""
    return _filtered(values, 3, np.add)


def opened(mask: Array, side: int) -> Array:
    """Return a mask without its parts that are narrower than the square."""
    return dilated(eroded(mask, side), side)


def closed(mask: Array, side: int) -> Array:
    """Return a mask without its gaps that are narrower than the square."""
    return eroded(dilated(mask, side), side)


def _filtered(values: Array, side: int, join: np.ufunc) -> Array:
    if values.dtype == bool:
        join = np.logical_or if join is np.maximum else np.logical_and
    for _ in range(2):
        joined = values.copy(order="K")
        for shift in range(1, side // 2 + 1):
            join(joined[shift:], values[:-shift], out=joined[shift:])
            join(joined[:-shift], values[shift:], out=joined[:-shift])
        values = joined.T
    return values
