"""Matched points with their noise bounds, and how well a pose fits them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array
from fracgm_ros.settings import Settings
from fracgm_ros.solver.arguments import Options
from fracgm_ros.solver.estimator import Estimator
from fracgm_ros.solver.methods import solve_rows
from fracgm_ros.solver.solution import Solution

# Residuals past this many times ``c`` noise bounds have under 1% of weight, and are left out.
MAX_RESIDUAL = 3.0
# A few iterations are enough to rank poses; the winner is solved in full.
RANKING_ITERATIONS, RANKING_TOLERANCE = 8, 1e-2
# Rows that stand for all in a statistic.
SAMPLE_ROWS = 256
# 2^64 over the golden ratio: multiplying by it spreads each bit over the higher ones.
_MIX = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD = np.uint64(32)


@dataclass(frozen=True, eq=False)
class Matches:
    """N finite matches, held as the (7, N) table of the solver's `make_rows`.

    Every pose that they are solved for is one of the `motion` model.
    """

    rows: Array
    motion: str = "6dof"

    def __len__(self) -> int:
        return int(self.rows.shape[1])

    @property
    def source(self) -> Array:
        """The (N, 3) source points."""
        return self.rows[:3].T

    @property
    def target(self) -> Array:
        """The (N, 3) target points."""
        return self.rows[3:6].T

    @cached_property
    def bound(self) -> Array:
        """The (N,) noise bounds."""
        bound: Array = 1 / np.sqrt(self.rows[6])
        return bound

    @cached_property
    def _importance(self) -> Array:
        """1 for a row with a loose bound; more for a tight one, which fits by chance less often."""
        loose = np.quantile(self.bound[:SAMPLE_ROWS], 0.9)
        importance: Array = 1 + np.log(np.maximum(loose / self.bound, 1))
        return importance

    def first(self, count: int) -> Matches:
        """Return the first `count` matches, or all."""
        return Matches(np.ascontiguousarray(self.rows[:, :count]), self.motion)

    def where(self, chosen: Array) -> Matches:
        """Return the matches for which the (N,) mask is true."""
        return Matches(self.rows.compress(chosen, axis=1), self.motion)

    def scaled(self, factor: float) -> Matches:
        """Return the same matches with every bound multiplied by `factor`."""
        if factor == 1:
            return self
        return Matches(np.vstack([self.rows[:6], self.rows[6] / factor**2]), self.motion)

    def resized(self, scale: float) -> Matches:
        """Return the same matches with every source point multiplied by `scale`."""
        return Matches(np.vstack([scale * self.rows[:3], self.rows[3:]]), self.motion)

    def best_scale(self, transform: Array, settings: Settings) -> float:
        """Return the scale of the similarity that FracGM finds from a rigid `transform`."""
        near = self.where(self.residuals(transform) <= MAX_RESIDUAL * max(settings.c, 1.0))
        options = Options(
            settings.c, settings.max_iterations, settings.tolerance, self.motion, True
        )
        estimator = Estimator(near.rows, options)
        estimator.start_at(transform)
        estimator.iterate("rigid")
        return float(np.linalg.norm(estimator.transform()[:3, 0]))

    def residuals(self, transform: Array) -> Array:
        """Return each match's residual under a ``T_target_source``, in noise bounds."""
        error = np.einsum("ij,jn->in", transform[:3, :3], self.rows[:3])
        error += transform[:3, 3:]
        error -= self.rows[3:6]
        residual: Array = np.sqrt(np.einsum("in,in->n", error, error) * self.rows[6])
        return residual

    def weights(self, residual: Array, c: float = 1.0) -> Array:
        """Return the Geman-McClure weight, raised by its precision, of each row that is near."""
        near = np.flatnonzero(residual < c * MAX_RESIDUAL)
        weights: Array = self._importance[near] / (1 + (residual[near] / c) ** 2) ** 2
        return weights

    def support(self, residual: Array, c: float = 1.0) -> float:
        """Return how many rows fit, each counted by its weight."""
        return float(self.weights(residual, c).sum())

    def supports(self, transforms: Array) -> Array:
        """Return the `support` of each of (H, 4, 4) transforms, at c = 1."""
        return _supports(self.rows, self._importance, np.ascontiguousarray(transforms))

    def least_squares(self) -> Array:
        """Return the ``T_target_source`` that fits all matches, each weighted by its precision."""
        estimator = Estimator(self.rows, Options(1.0, 1, 0.0, self.motion))
        estimator.start_at_least_squares()
        return estimator.transform()

    def improve(self, transform: Array, c: float = 1.0) -> Array:
        """Return a ``T_target_source`` after enough rigid FracGM iterations to rank it."""
        options = Options(c, RANKING_ITERATIONS, RANKING_TOLERANCE, self.motion)
        estimator = Estimator(self.rows, options)
        estimator.start_at(transform)
        estimator.iterate("rigid")
        return estimator.transform()

    def solve(self, settings: Settings, initial: Array | None = None) -> Solution:
        """Return what FracGM, as `settings` configure it, finds for all matches."""
        options = Options(settings.c, settings.max_iterations, settings.tolerance, self.motion)
        return solve_rows(self.rows, options, initial, settings.method)

    def solve_near(self, transform: Array, settings: Settings) -> Solution | None:
        """Solve the matches near `transform`, so that far ones add no bias; None for under 3."""
        near = self.where(self.residuals(transform) <= MAX_RESIDUAL * max(settings.c, 1.0))
        return near.solve(settings, transform) if len(near) >= 3 else None

    def distinct(self) -> Matches:
        """Return one of each set of equal matches, shuffled in a way that their values decide.

        A repeated match is no new evidence. Any leading part of the result is a fair sample, and
        the order in which the caller listed the rows changes nothing.
        """
        keys = np.zeros(len(self), np.uint64)
        for values in self.rows:
            keys = (keys ^ values.view(np.uint64)) * _MIX
            keys ^= keys >> _HALF_WORD
        return Matches(self.rows.take(np.unique(keys, return_index=True)[1], axis=1), self.motion)

    def radius(self) -> float:
        """Return the median distance of a point from the middle, in the smaller of the clouds."""
        radii = []
        for points in (self.source[:SAMPLE_ROWS], self.target[:SAMPLE_ROWS]):
            distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
            radii.append(float(np.median(distances[distances > 0])) if distances.any() else 1.0)
        return min(radii)


@kernel
def _supports(rows: Array, importance: Array, transforms: Array) -> Array:
    """Return ``sum importance / (1 + r^2)^2`` over the residuals r under `MAX_RESIDUAL`."""
    found = np.empty(len(transforms))
    for h in range(len(transforms)):
        T, total = transforms[h], 0.0
        for j in range(rows.shape[1]):
            squared = 0.0
            for i in range(3):
                moved = T[i, 0] * rows[0, j] + T[i, 1] * rows[1, j] + T[i, 2] * rows[2, j] + T[i, 3]
                squared += (moved - rows[i + 3, j]) ** 2 * rows[6, j]
            total += importance[j] / (1 + squared) ** 2 if squared < MAX_RESIDUAL**2 else 0.0
        found[h] = total
    return found
