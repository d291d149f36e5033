"""A scan aligned to a map by FracGM, with the prediction as a term of the same solve."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, exp
from fracgm_ros.solver.with_prior import solve_with_prior
from fracgm_ros.tracking.kernels import ignore_grazing
from fracgm_ros.tracking.residuals import SIGMAS, ScanResiduals
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import GATE, POSE, State, difference, regular
from fracgm_ros.tracking.voxel_index import VoxelIndex
from fracgm_ros.tracking.voxel_map import Voxels
from fracgm_ros.tracking.weak_directions import weak_motions
from fracgm_ros.validation.tracked import Agreement

# Voxels within which a sample finds its surface in the fine alignment.
FINE_REACH = 2.0
# The most coarse stages before that. Each reaches twice as far as the next.
COARSE_STAGES = 3
# The samples that a coarse stage takes, about.
COARSE_SAMPLES = 400
# The most times that a stage associates the samples, each time before half as many iterations.
ASSOCIATIONS = 6
# Standard deviations by which more rays pass through the map at a pose that is clearly worse.
CROSSING_SIGMAS = 3.0
# A stage ends once the scan moves by less than this share of the noise.
SETTLED = 0.3
# Voxels: the standard deviation along a direction that only a slide or a search has shown.
WEAK_DEVIATION = 0.5
# The share of the inliers facing one way under which a scan may fit as well elsewhere along it.
WEAK_SHARE = 0.1


class ScanFit(NamedTuple):
    """What one scan says of its pose.

    Attributes:
        error: (6,) from the prediction to `pose`.
        information: 6x6, of the scan alone.
        free: (6, K) motions of which it says nothing.
        observed: the 6x6 projection that removes those.
        surprise: the squared Mahalanobis distance from the predicted pose.
        weak: (6, K) motions that few surfaces face: the free ones, and those known to half a voxel.
        crossed: the rows of the voxels that its rays pass through.
    """

    pose: Array
    error: Array
    information: Array
    free: Array
    observed: Array
    surprise: float
    crossed: Array
    agreement: Agreement
    residuals: ScanResiduals
    weak: Array
    iterations: int
    converged: bool

    @property
    def is_weak(self) -> bool:
        """Whether few surfaces face some direction."""
        return self.weak.size > 0 or self.agreement.weakest < WEAK_SHARE

    @property
    def may_have_slid(self) -> bool:
        """Whether there is a weak motion, and most surfaces that face some direction disagree."""
        return self.weak.size > 0 and self.agreement.worst < 0.5


def align(
    view: ScanView, map: Voxels, prior: State, start: Array, spread: float, is_found: bool = False
) -> ScanFit:
    """Align coarse to fine, from a 4x4 `start` that misplaces the points by about `spread`.

    Along a direction that no surface constrains, the pose is the prior's; or the start's, if that
    `is_found` by other means. If free space speaks against that, the direction is not free.
    """
    solver, reach = _Solver(view, prior, start), FINE_REACH * map.voxel_size
    stages = min(math.ceil(math.log2(max(2 * spread / reach, 1.0))), COARSE_STAGES)
    for stage in range(stages, 0, -1):
        solver.align_coarsely((map.coarse() if stage > 1 else map).index(), reach * 2**stage)
    solver.align_finely(map.index(), widest=reach / 2 / SIGMAS)
    weak, is_free = weak_motions(solver.residuals, solver.pose, prior)
    fit = solver.result(weak, np.zeros_like(is_free))
    if not is_free.any():
        return fit
    solver.hold(weak[:, is_free], start if is_found else prior.pose)
    solver.align_finely(map.index(), widest=0.0)
    held = solver.result(weak, is_free & (not is_found))
    # No surface faces a slide along a box's side, but rays then pass through the box.
    more, both = len(held.crossed) - len(fit.crossed), len(held.crossed) + len(fit.crossed)
    return fit if more > CROSSING_SIGMAS * math.sqrt(both) else held


class _Solver:
    """The `pose` so far, and the `residuals` under the latest associations."""

    def __init__(self, view: ScanView, prior: State, start: Array) -> None:
        self._view, self._prior = view, prior
        self.pose, self.residuals = start, ScanResiduals(view)
        self._precision = np.linalg.inv(regular(prior.covariance[POSE, POSE]))
        self._observed = np.diag(view.axes * 1.0)
        self._information, self._iterations, self._psi = np.zeros((6, 6)), 0, math.inf

    def align_coarsely(self, index: VoxelIndex, reach: float) -> None:
        """Align few samples, at a robust scale of half the `reach`. Along the directions that the
        last scan left free, that would only wander."""
        noise, observed = reach / 2 / SIGMAS, self._prior.observed
        self.residuals.use(index, reach, max(len(self._view.samples) // COARSE_SAMPLES, 1))
        for _ in range(ASSOCIATIONS - 1):
            self.residuals.associate(self.pose)
            self._linearise(noise, self._observed if observed is None else observed)
            if self._solve(2, 1.0, 0.0) < SETTLED * noise:
                break

    def align_finely(self, index: VoxelIndex, widest: float) -> None:
        """Align all samples. The noise shrinks from `widest`: surfaces still apart can pull."""
        settings, residuals = self._view.settings, self.residuals
        residuals.use(index, FINE_REACH * index.voxel_size, 1)
        self._iterations, most = 0, settings.max_iterations
        for count in itertools.count(1):
            residuals.associate(self.pose)
            # A floor's noisy normals shorten each step, so it is worth going on; but between
            # unproven planes, further steps would creep to where the rings lie on each other.
            is_last = count >= ASSOCIATIONS and (
                count == 2 * ASSOCIATIONS or not residuals.are_mostly_proven()
            )
            noise = settings.noise_bound / SIGMAS or residuals.estimate_noise()
            is_final = widest <= noise or is_last
            self._linearise(noise if is_final else widest, self._observed)
            limit = min(ASSOCIATIONS // 2, most - self._iterations)
            moved, widest = self._solve(limit, settings.c, settings.tolerance), widest / SIGMAS
            if is_last or self._iterations >= most or (is_final and moved < SETTLED * noise):
                break
        if self._psi > settings.tolerance and self._iterations < most:
            self._solve(most - self._iterations, settings.c, settings.tolerance)

    def hold(self, free: Array, anchor: Array) -> None:
        """Along the (6, K) `free` motions, take the pose to a 4x4 `anchor` and keep it there."""
        self._observed = self._observed - free @ self._coordinates(free)
        error, self.residuals = difference(self.pose, anchor), ScanResiduals(self._view)
        self.pose = self.pose @ exp((self._observed @ error - error) * self._view.axes)

    def _coordinates(self, motions: Array) -> Array:
        """Return the (K, 6) matrix that gives the mix of (6, K) motions nearest to another.

        Near is measured at the sensor: at the samples, their lever arm would turn an error of the
        predicted rotation into a translation.
        """
        lengths = self._view.lengths
        return np.linalg.pinv(motions * lengths[:, None]) * lengths

    def _linearise(self, noise: float, observed: Array) -> None:
        residuals, self._moving = self.residuals, observed
        residuals.weigh(noise)
        # A floor's many samples would outvote the few that do face a motion along it.
        for motion, coordinate in zip(*residuals.principal_weak_motions(), strict=True):
            ignore_grazing(residuals.table, residuals.count, motion, coordinate)
        if round(observed.trace()) < 6:
            jacobian = residuals.table[:6, : residuals.count]
            jacobian[:] = np.einsum("ji,jn->in", observed, jacobian)
        self._origin, self._offset = self.pose, difference(self.pose, self._prior.pose)
        self._motion = np.zeros(6)

    def _solve(self, limit: int, c: float, tolerance: float) -> float:
        """Go on with FracGM; return how far the points have moved since they were associated."""
        problem = self.residuals.table, self.residuals.count, self._precision, self._offset
        used, self._psi = solve_with_prior(
            *problem, GATE, c, limit, tolerance, self._motion, self._information
        )
        step = self._moving @ self._motion * self._view.axes
        self.pose, self._iterations = self._origin @ exp(step), self._iterations + used
        return self._view.displacement(step)

    def result(self, weak: Array, is_free: Array) -> ScanFit:
        """Return the fit. `is_free` (K,) tells which of the (6, K) `weak` motions nothing fixes."""
        information, observed = self._information, np.diag(self._view.axes * 1.0)
        if weak.size:
            coordinates = self._coordinates(weak)
            rest, fixed = observed - weak @ coordinates, coordinates[~is_free]
            information = rest.T @ information @ rest
            information += fixed.T @ fixed / (WEAK_DEVIATION * self._view.voxel_size) ** 2
            observed = observed - weak[:, is_free] @ coordinates[is_free]
        error, free = difference(self.pose, self._prior.pose), weak[:, is_free]
        agreement, crossed = self.residuals.compare(self.pose)
        return ScanFit(
            self.pose,
            error,
            information,
            free,
            observed,
            float(error @ self._precision @ error),
            crossed,
            agreement,
            self.residuals,
            weak,
            self._iterations,
            self._psi <= self._view.settings.tolerance,
        )
