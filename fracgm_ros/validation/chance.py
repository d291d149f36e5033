"""How easily wrong matches would fit a pose as well as these do (Moisan and Stival 2004).

The yardstick is the data itself: its source points paired with the targets of other rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from fracgm_ros.consensus.matches import SAMPLE_ROWS, Matches
from fracgm_ros.geometry import Array, transform_points

# The share of pairs within a residual is counted where it is at least this many pairs. Below, it is
# continued as residual^2, as for points on surfaces; in a volume that errs toward rejection.
MIN_PAIRS = 32


class Group(NamedTuple):
    """The best-fitting rows that are least likely by chance.

    Attributes:
        log_false_alarms: log of how many such groups wrong matches would give; below 0 is rare.
        max_residual: the largest residual in the group, in noise bounds.
    """

    log_false_alarms: float
    max_residual: float


class Chance:
    """The probability that a wrong match lands within some residual of one pose."""

    def __init__(self, matches: Matches, transform: Array, limits: tuple[float, float]) -> None:
        """Residuals count as no less than ``limits[0]``; those above ``limits[1]`` do not count."""
        self._least, self._most = limits
        sample = matches.first(SAMPLE_ROWS)
        residuals = cdist(transform_points(transform, sample.source), sample.target)
        residuals /= sample.bound[:, None]
        np.fill_diagonal(residuals, np.inf)
        self._pairs = len(sample) * (len(sample) - 1)
        self._fewest = min(MIN_PAIRS, self._pairs // 4 + 1)
        kept = max(self._fewest, int(np.count_nonzero(residuals <= self._most)))
        self._nearest = np.sort(np.partition(residuals, kept - 1, axis=None)[:kept])

    def rarest_group(self, residual: Array, free_rows: float) -> Group:
        """Return the rarest group among N rows with this (N,) `residual`.

        k rows within a residual of probability p are expected ``C(N, k) p^(k - free_rows)`` times,
        where the pose's unknowns can fit `free_rows` rows' worth of coordinates. Each of those
        unknowns is tuned sqrt(k) times as finely as one row could, and every k is tried: both
        multiply the chances.
        """
        fitting = np.sort(np.maximum(residual[residual <= self._most], self._least))
        sizes = np.arange(1, len(fitting) + 1)
        fitting, sizes = fitting[sizes > free_rows], sizes[sizes > free_rows]
        if not len(sizes):
            return Group(math.inf, self._most)
        total = len(residual)
        groups = gammaln(total + 1) - gammaln(sizes + 1) - gammaln(total - sizes + 1)
        logs = groups + (sizes - free_rows) * np.log(self._probability(fitting))
        logs += 1.5 * free_rows * np.log(sizes / sizes[0])
        best = logs.argmin()
        return Group(float(logs[best]) + math.log(len(sizes)), float(fitting[best]))

    def _probability(self, residual: Array) -> Array:
        counted = np.searchsorted(self._nearest, residual, side="right")
        reach = max(self._nearest[self._fewest - 1], self._least)
        pairs = np.where(residual >= reach, counted, self._fewest * (residual / reach) ** 2)
        probability: Array = pairs / self._pairs
        return probability
