"""The paper's Algorithm 1 for matched points, and the stages that make up each method."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.geometry import Array, rigid
from fracgm_ros.solver.arguments import Options
from fracgm_ros.solver.kernels import FIXED, RELAXED, RIGID, minimise, reweigh
from fracgm_ros.solver.motion import FREE_AXES
from fracgm_ros.solver.procrustes import fit_rotation
from fracgm_ros.solver.solution import Iteration, Solution
from fracgm_ros.solver.start import agreeing_rows

STEP_OF_STAGE = {"relaxed": RELAXED, "rigid": RIGID, "translation": FIXED}

# Psi at which the relaxed stage hands over. It only has to find the basin, not its bottom.
HANDOVER_PSI = 1e-2
# Points are flat when their least variance is under this share of their greatest (a tenth as
# thick as wide), and they are no thicker than the noise bound: noise then sets a third of the
# relaxed matrix.
FLAT_VARIANCE_RATIO = 1e-2
# A rotation is free when the points' second variance is under this share of their first, or of
# the squared noise bound: a line 10 m long and 0.1 mm wide.
DEGENERATE_VARIANCE_RATIO = 1e-10
# Points under a tenth as wide as long may be a line with noise on it.
THIN_VARIANCE_RATIO = 1e-2
# A starting point is good if it fits this many rows, the fewest that fix a transform.
GOOD_START_WEIGHT = 3.0


class Estimator:
    """An estimate and its auxiliary variables, for the rows that `make_rows` returns."""

    def __init__(self, rows: Array, options: Options, *, translate: bool = True) -> None:
        self._rows, self._options, self._translate = rows, options, translate
        self._matrix, self._offset, self._pivot = np.eye(3), np.zeros(3), np.zeros(6)
        self._scatter, self._cross = np.zeros((3, 3)), np.zeros((3, 3))
        self._mu = np.ones(rows.shape[1])
        self._converged = False
        self.cost = math.inf
        self.history: list[Iteration] = []

    def start_at(self, transform: Array) -> None:
        """Start from a 4x4 transform."""
        self._matrix[:], self._offset[:] = transform[:3, :3], 0.0
        if self._translate and self._mu.size:
            self._pivot[:3] = self._rows[:3, self._rows[6].argmax()]
            self._pivot[3:] = self._matrix @ self._pivot[:3] + transform[:3, 3]
        self._reweigh()

    def start_at_least_squares(self, weights: Array | float = 1.0, step: int = RIGID) -> None:
        """Start from Horn's closed form, or with ``step=FIXED`` from the best translation."""
        if self._translate and self._mu.size:
            self._pivot[:] = self._rows[:6, (weights * self._rows[6]).argmax()]
        self._mu[:] = np.sqrt(weights)
        self._minimise(step)
        self._reweigh()

    def iterate(self, stage: str, share: float = 1.0, tolerance: float = 0.0) -> None:
        """Run Algorithm 1 until psi is small, on a `share` of the iterations that are left."""
        tolerance = max(tolerance, self._options.tolerance)
        for _ in range(int(share * (self._options.max_iterations - len(self.history)))):
            self._minimise(STEP_OF_STAGE[stage])
            psi = self._reweigh()
            self.history.append(Iteration(stage, self.cost, psi))
            self._converged = psi <= tolerance
            if self._converged:
                break

    def run_rigid(self, initial: Array | None) -> None:
        """Descend among rigid transforms, from `initial` if it is good, else after a search."""
        self._start(initial)
        if initial is None or self.weights().sum() < GOOD_START_WEIGHT:
            self._find_basin()
        self.iterate("rigid")

    def run_linear(self, initial: Array | None) -> None:
        """Run the paper's Algorithm 2. On flat points, which it cannot solve, finish rigidly."""
        self._start(initial)
        self.iterate("relaxed")
        least, _, greatest = np.linalg.eigvalsh(self._scatter)
        is_plain = self._options.motion == "6dof" and not self._options.scaled
        if is_plain and least > min(FLAT_VARIANCE_RATIO * greatest, self._noise_variance()):
            # Turning about the weighted centroids also solves for the translation again.
            fit_rotation(self._matrix.copy(), self._matrix)
            self._reweigh()
        else:
            self._project_by_refit()
            self.iterate("rigid")

    def transform(self) -> Array:
        """Return the estimate as a 4x4 matrix."""
        translation = self._pivot[3:] - self._matrix @ self._pivot[:3] + self._offset
        return rigid(self._matrix, translation)

    def weights(self) -> Array:
        """Return ``mu (c^2 - beta)`` of each row; 0 for one that is not finite."""
        weights: Array = np.square(self._options.c**2 * self._mu) * (self._rows[6] > 0)
        return weights

    def solution(self, history: bool) -> Solution:
        """Return the estimate as it stands, with its `history` if that is wanted."""
        degenerate = self._is_degenerate()
        return Solution(
            transform=self.transform(),
            iterations=len(self.history),
            converged=self._converged and not degenerate,
            degenerate=degenerate,
            cost=self.cost,
            weights=self.weights(),
            history=tuple(self.history) if history else (),
        )

    def _start(self, initial: Array | None) -> None:
        if initial is None:
            self.start_at_least_squares()
        else:
            self.start_at(initial)

    def _find_basin(self) -> None:
        """Move to the better of the relaxation's answer and the fit of a rigid group of rows."""
        self.iterate("relaxed", share=0.5, tolerance=HANDOVER_PSI)
        self._project_by_refit()
        relaxed, relaxed_cost = self.transform(), self.cost

        sample, shares = agreeing_rows(self._rows, self._options.c, self._translate)
        second = Estimator(sample, self._options, translate=self._translate)
        second.start_at_least_squares(shares)
        self.start_at(second.transform())
        if not self.cost < relaxed_cost:
            self.start_at(relaxed)

    def _project_by_refit(self) -> None:
        """Leave the relaxation for the rigid transform that best fits its weights."""
        self._converged = False
        self._minimise(RIGID)
        self._reweigh()

    def _is_degenerate(self) -> bool:
        """Return whether the weighted points lie on a line, exactly or but for their noise."""
        if self._options.motion != "6dof":  # Only an upright line leaves the yaw free.
            level = np.linalg.norm(self._cross[:2, :2])
            return not level > DEGENERATE_VARIANCE_RATIO * self._noise_variance()
        first, second, _ = np.linalg.svd(self._cross, compute_uv=False)
        if not second > DEGENERATE_VARIANCE_RATIO * max(first, self._noise_variance()):
            return True
        # Real width shows in both clouds, hence in their cross-covariance. Noise does not.
        thin = second < THIN_VARIANCE_RATIO * first
        return bool(thin and second < 0.5 * np.linalg.eigvalsh(self._scatter)[1])

    def _noise_variance(self) -> float:
        """Return the square of the smallest noise bound."""
        precision = float(self._rows[6].max(initial=0.0))
        return 1 / precision if precision else math.inf

    def _minimise(self, step: int) -> None:
        estimate = (self._matrix, self._offset, self._pivot)
        model = self._translate, FREE_AXES[self._options.motion], self._options.scaled
        minimise(self._rows, self._mu, step, *model, *estimate, self._scatter, self._cross)

    def _reweigh(self) -> float:
        estimate = (self._matrix, self._offset, self._pivot)
        self.cost, psi = reweigh(self._rows, *estimate, self._options.c, self._mu)
        return psi
