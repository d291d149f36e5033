"""A scan aligned to a map by FracGM, with the prediction as a term of the same solve."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, exp
from fracgm_ros.settings import Settings
from fracgm_ros.solver.with_prior import solve_with_prior
from fracgm_ros.tracking.kernels import TIME
from fracgm_ros.tracking.residuals import SIGMAS, ScanResiduals
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import GATE, MOTION, POSE, State, difference, regular
from fracgm_ros.tracking.voxel_map import VoxelIndex, Voxels
from fracgm_ros.tracking.weak_directions import weak_directions
from fracgm_ros.validation.tracked import Agreement

# Voxels within which a sample finds its surface: in the fine alignment, and in the widest.
FINE_REACH, WIDEST_REACH = 1.5, 12.0
# A coarse stage takes about this many samples, and associates them at most this often.
COARSE_SAMPLES, COARSE_ASSOCIATIONS = 400, 5
# The fine stage associates at most this often, each time after this many FracGM iterations.
FINE_ASSOCIATIONS, ITERATIONS_PER_ASSOCIATION = 6, 3
# The factor by which the robust scale shrinks with each association.
ANNEALING = 4.0
# A stage ends once the scan moves by less than this share of the noise.
SETTLED = 0.3


class ScanFit(NamedTuple):
    """What one scan says of a state. D is 6, or 15 if the sweep shows its own rates.

    Attributes:
        error: (D,) from the prediction to `pose`, and to the twist.
        information: (D, D), of the scan alone.
        free: (6, K) motions of which it says nothing.
        observed: the 6x6 projection that removes those.
        surprise: the squared Mahalanobis distance from the predicted pose.
        normals: the 3x3 sum of ``n n^T`` over the inliers, in the sensor's frame.
    """

    pose: Array
    error: Array
    information: Array
    free: Array
    observed: Array
    surprise: float
    normals: Array
    crossed: Array
    agreement: Agreement
    residuals: ScanResiduals
    began_wide: bool
    num_weak: int
    iterations: int
    converged: bool

    @property
    def is_surprising(self) -> bool:
        """Whether the pose lies outside the prediction's gate."""
        return self.surprise > GATE


def align_to_map(
    view: ScanView, grid: Voxels, prior: State, start: Array, spread: float, settings: Settings
) -> ScanFit:
    """Align coarse to fine, from a 4x4 `start` that misplaces the points by about `spread`."""
    solver, size = _Solver(view, prior, start, settings), grid.voxel_size
    reach = FINE_REACH * size
    stages = math.ceil(math.log2(min(max(2 * spread / reach, 1.0), WIDEST_REACH / FINE_REACH)))
    for stage in range(stages, 0, -1):
        solver.align_coarsely(grid.index(min(stage - 1, 1)), reach * 2**stage)
    solver.align_finely(grid.index(), widest=reach / 2 / SIGMAS)
    if solver.discount(weak_directions(solver.residuals, solver.pose, prior.observed)):
        solver.align_finely(grid.index(), widest=0.0)
    return solver.result(reach * 2**stages >= WIDEST_REACH * size * 0.99)


class _Solver:
    """The pose and twist so far, and the `residuals` under the latest associations."""

    def __init__(self, view: ScanView, prior: State, start: Array, settings: Settings) -> None:
        self._view, self._prior, self._settings = view, prior, settings
        self.pose, self._rate_error, self.residuals = start, np.zeros(9), ScanResiduals(view)
        self._precision = np.linalg.inv(regular(prior.covariance[POSE, POSE]))
        # What is left of a Jacobian, and of a motion, without the directions that noise explains.
        self._kept = self._observed = np.diag(view.axes * 1.0)
        self._is_whole, self._free = bool(view.axes.all()), np.empty((6, 0))
        self._iterations, self._psi = 0, math.inf

    def align_coarsely(self, index: VoxelIndex, reach: float) -> None:
        """Align the pose, on few samples and at a robust scale of half the `reach`."""
        noise = reach / 2 / SIGMAS
        self.residuals.use(index, reach, max(len(self._view.samples) // COARSE_SAMPLES, 1))
        for _ in range(COARSE_ASSOCIATIONS):
            self.residuals.associate(self.pose)
            self._linearise(noise, self._precision)
            if self._solve(2, 1.0, 0.0) < SETTLED * noise:
                break

    def align_finely(self, index: VoxelIndex, widest: float) -> None:
        """Align pose and rates. The noise shrinks from `widest`: surfaces still apart can pull."""
        settings, view, residuals, precision = (
            self._settings,
            self._view,
            self.residuals,
            self._precision,
        )
        if view.is_timed:
            precision = np.linalg.inv(regular(self._prior.covariance[MOTION, MOTION]))
        residuals.use(index, FINE_REACH * index.voxel_size, 1)
        self._iterations = 0
        for remaining in reversed(range(FINE_ASSOCIATIONS)):
            residuals.associate(self.pose, self._prior.rates + self._rate_error)
            noise = settings.noise_bound / SIGMAS or residuals.estimate_noise()
            is_final = widest <= noise or not remaining
            self._linearise(noise if is_final else widest, precision)
            limit = min(ITERATIONS_PER_ASSOCIATION, settings.max_iterations - self._iterations)
            moved, widest = self._solve(limit, settings.c, settings.tolerance), widest / ANNEALING
            if self._iterations >= settings.max_iterations or (
                is_final and moved < SETTLED * noise
            ):
                break
        if self._psi > settings.tolerance and self._iterations < settings.max_iterations:
            self._solve(settings.max_iterations - self._iterations, settings.c, settings.tolerance)

    def discount(self, weak: list[tuple[Array, float]]) -> bool:
        """Keep only its share of the information about each motion; return whether there is any."""
        self._num_weak, weak = len(weak), [each for each in weak if each[1] < 1]
        if not weak:
            return False
        motions, shares = np.array([motion for motion, _ in weak]).T, np.array([w[1] for w in weak])
        self._free, self._is_whole = motions[:, shares == 0], False
        self._kept = self._kept - (motions * (1 - np.sqrt(shares)) @ self._coordinates(motions)).T
        self._observed = self._observed - self._free @ self._coordinates(self._free)
        error = difference(self.pose, self._prior.pose)
        self.pose = self.pose @ exp((self._observed @ error - error) * self._view.axes)
        return True

    def _coordinates(self, motions: Array) -> Array:
        """Return the (K, 6) matrix that gives the mix of (6, K) motions nearest to another.

        Near is measured at the sensor: at the samples, their lever arm would turn an error of the
        predicted rotation into a translation.
        """
        lengths = self._view.lengths
        return np.linalg.pinv(motions * lengths[:, None]) * lengths

    def _linearise(self, noise: float, precision: Array) -> None:
        residuals, size = self.residuals, len(precision)
        residuals.weigh(noise)
        table = residuals.table[:, : residuals.count]
        if not self._is_whole:
            table[:6] = np.einsum("ij,jn->in", self._kept, table[:6])
        if size > 6:
            np.multiply(table[:6], table[TIME], out=table[6:12])
            np.multiply(table[9:12], table[TIME] / 2, out=table[12:15])
        offset = np.concatenate([difference(self.pose, self._prior.pose), self._rate_error])
        self._problem = self.pose, self._rate_error, precision, offset[:size]
        self._motion, self._information = np.zeros(size), np.zeros((size, size))

    def _solve(self, limit: int, c: float, tolerance: float) -> float:
        """Go on with FracGM; return how far the points have moved since they were associated."""
        (pose, rate_error, precision, offset), step = self._problem, self._motion
        table, count = self.residuals.table, self.residuals.count
        used, self._psi = solve_with_prior(
            table, count, precision, offset, GATE, c, limit, tolerance, step, self._information
        )
        self._iterations += used
        if not self._is_whole:
            step = offset + step
            step[:12] = (step[:12].reshape(-1, 6) @ self._observed.T).ravel()
            step -= offset
            step[POSE] *= self._view.axes
        self.pose = pose @ exp(step[POSE])
        if len(step) > 6:
            self._rate_error = rate_error + step[6:] * np.append(
                self._view.axes, self._view.axes[3:]
            )
        return self._view.displacement(step[POSE])

    def result(self, began_wide: bool) -> ScanFit:
        """Return the fit as it stands."""
        error = np.concatenate([difference(self.pose, self._prior.pose), self._rate_error])
        agreement, normals, crossed = self.residuals.compare(self.pose)
        return ScanFit(
            self.pose,
            error[: len(self._motion)],
            self._information,
            self._free,
            self._observed,
            float(error[POSE] @ self._precision @ error[POSE]),
            normals,
            crossed,
            agreement,
            self.residuals,
            began_wide,
            self._num_weak,
            self._iterations,
            self._psi <= self._settings.tolerance,
        )
