"""Checks on the solvers' arguments, and the table of rows that the kernels read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.geometry import Array, as_numbers, as_points

# A coordinate of more noise bounds than this counts as not finite: float64 cannot resolve the
# bound there. Drivers mark missing points with such values.
MAX_COORDINATE = 1e14
# `c` and noise bounds stay within this factor of 1, so that their powers fit in a float64.
MAX_SCALE = 1e18


@dataclass(frozen=True)
class Options:
    """The threshold `c`, the stopping rule, and which transforms are allowed.

    With `scaled`, the matrix is a rotation times a scale. Raises ValueError for a bad value.
    """

    c: float
    max_iterations: int
    tolerance: float
    motion: str = "6dof"
    scaled: bool = False

    def __post_init__(self) -> None:
        c, count, tolerance = map(_number, (self.c, self.max_iterations, self.tolerance))
        if not 1 / MAX_SCALE <= c <= MAX_SCALE:
            raise ValueError(f"c must be a positive, finite number, got {self.c!r}")
        if not (count >= 1 and count.is_integer()):
            raise ValueError(
                f"max_iterations must be a whole number from 1, got {self.max_iterations!r}"
            )
        if not tolerance >= 0:
            raise ValueError(f"tolerance must be a number from 0, got {self.tolerance!r}")
        object.__setattr__(self, "c", c)
        object.__setattr__(self, "max_iterations", int(count))
        object.__setattr__(self, "tolerance", tolerance)


def as_matches(source: ArrayLike, target: ArrayLike) -> tuple[Array, Array]:
    """Return both as (N, 3) float64 points, of one length. They may be the caller's memory."""
    source, target = as_points(source, "source"), as_points(target, "target")
    if len(source) != len(target):
        raise ValueError(
            f"source and target must have equally many rows, got {len(source)} and {len(target)}"
        )
    return source, target


def as_noise_bound(value: ArrayLike, count: int, name: str = "noise_bound") -> Array:
    """Return positive bounds of shape () or (`count`,). One row's bound may be NaN or infinite."""
    bound = as_numbers(value, name).astype(np.float64)
    if bound.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number or one per row ({count}), got shape {bound.shape}"
        )
    if bound.ndim == 0:
        if not 1 / MAX_SCALE <= float(bound) <= MAX_SCALE:
            raise ValueError(f"{name} must be a positive, finite number, got {value!r}")
    elif (wrong := np.flatnonzero(bound < 1 / MAX_SCALE)).size:
        raise ValueError(f"{name} must be positive, got {bound[wrong[0]]} in row {wrong[0]}")
    return bound


def make_rows(source: ArrayLike, target: ArrayLike, noise_bound: ArrayLike) -> Array:
    """Return the (7, N) table of a, b and ``1 / sigma^2``. A non-finite match is all zeros."""
    source, target = as_matches(source, target)
    rows = np.empty((7, len(source)))
    rows[:3], rows[3:6] = source.T, target.T
    bound = as_noise_bound(noise_bound, len(source))
    rows[6] = bound**-2.0
    limit = MAX_COORDINATE * np.where(bound <= MAX_SCALE, bound, 0.0)
    largest = np.maximum(-rows[:6].min(initial=0.0), rows[:6].max(initial=0.0))
    if not (largest < limit).all():
        rows[:, ~(np.abs(rows[:6]) < limit).all(axis=0)] = 0.0
    return rows


def _number(value: object) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
