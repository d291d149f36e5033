"""How far a scan's samples lie from a map's surfaces, how noisy that is, and if they agree."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.solver.with_prior import BOUND, DISTANCE, RESIDUAL, WEIGHT
from fracgm_ros.tracking import kernels
from fracgm_ros.tracking.kernels import FACING, IS_PROVEN, SAMPLE, TABLE_ROWS
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.voxel_index import VoxelIndex
from fracgm_ros.validation.tracked import Agreement

# The noise bound, in standard deviations; and the standard deviation of a Gaussian per median.
SIGMAS, PER_MEDIAN = 4.0, 1.4826
# Voxels. Between copies of one cloud the residuals vanish, but their noise must not.
MIN_NOISE = 0.01
# Voxels: the robust scale at which a fit is judged. Any sensor's noise is within it.
INLIER_SCALE = 0.5
# Voxels: the robust scale at which two ways to deskew a sweep are compared.
FINE_SCALE = 0.1
# Samples that err together: those whose planes are fitted to the same voxels.
CORRELATION, CORRELATION_2D = 8.0, 3.0
# Information per sample over which normals would have to err by 10 degrees on average.
CERTAIN_INFORMATION = 0.034
# The information, in samples, that false surfaces give a bare corridor's free direction at most.
ARTEFACTS = 0.7
# The length of the mean normal past which a scan shows one plane.
ONE_PLANE = 0.9
# Rays that are followed through the map, about.
RAYS = 400


class ScanResiduals:
    """A view's samples against a map: the first `count` columns of the solver's `table`."""

    def __init__(self, view: ScanView) -> None:
        self.view, self.samples = view, view.samples
        self.table, self.hessian = np.empty((TABLE_ROWS, len(view.samples))), np.empty((6, 6))
        self.count = self._in_range = 0
        self.noise = 0.0

    def use(self, index: VoxelIndex, reach: float, stride: int) -> None:
        """From now on, pair every `stride`-th sample with a voxel of `index` within `reach`."""
        self.index, self._reach, self._stride = index, reach, stride
        self.correlation = (CORRELATION_2D if index.is_2d else CORRELATION) / stride
        self._searched = np.full((len(self.samples), 4), np.inf)

    def associate(self, pose: Array) -> None:
        """Place the samples at a 4x4 `pose`, and find their surfaces."""
        self.count, self._in_range = kernels.associate(
            pose, self.samples, self._stride, self.index, self._reach, self._searched, self.table
        )

    def estimate_noise(self) -> float:
        """Return the standard deviation of the distances, from their median."""
        middle, size = self.count // 2, self.index.voxel_size
        distances = np.abs(self.table[DISTANCE, : self.count])
        median = float(np.partition(distances, middle)[middle]) if self.count else math.inf
        return min(max(PER_MEDIAN * median, MIN_NOISE * size), INLIER_SCALE / 2 * size)

    def weigh(self, noise: float) -> None:
        """Set each sample's bound, precision and weight for this noise, and the `hessian`."""
        self.noise = noise
        kernels.weigh(self.table, self.count, noise, SIGMAS, self.correlation, self.hessian)

    def principal_weak_motions(self) -> tuple[Array, Array]:
        """Return the (K, 6) principal motions whose information may be noise, weakest first, and
        the (K, 6) matrix that gives the amount of each in any motion."""
        basis, inverse = self.view.basis
        strengths, vectors = np.linalg.eigh(basis.T @ self.hessian @ basis)
        most = CERTAIN_INFORMATION * self.hessian[:3, :3].trace() + ARTEFACTS
        weak = vectors.T[strengths <= most]
        return weak @ basis.T, weak @ inverse

    def costs_at(self, pose: Array) -> Array:
        """Return each sample's Geman-McClure cost at another pose; NaN if it has no surface."""
        other = ScanResiduals(self.view)
        other.use(self.index, self._reach, 1)
        other.associate(pose)
        other.weigh(self.noise)
        table, costs = other.table[:, : other.count], np.full(len(self.samples), np.nan)
        squares = (table[DISTANCE] / table[BOUND]) ** 2
        costs[table[SAMPLE].astype(np.int64)] = squares / (1 + squares)
        return costs

    def are_mostly_proven(self) -> bool:
        """Return whether most samples lie on planes that rays have proven."""
        return bool(2 * self.table[IS_PROVEN, : self.count].sum() > self.count)

    def shows_one_plane(self) -> bool:
        """Return whether nearly all samples lie on surfaces that face one way."""
        facing = self.table[FACING : FACING + 3, : self.count].sum(axis=1)
        return float(np.linalg.norm(facing)) > ONE_PLANE * self.count

    def cost(self) -> float:
        """Return the samples' mean Geman-McClure cost at a scale that tells small distortions."""
        squares = (self.table[RESIDUAL, : self.count] / (FINE_SCALE * self.index.voxel_size)) ** 2
        return float(1 - ((1 + squares) ** -2).sum() / (self.count + 1))

    def rmse(self) -> float:
        """Return the weighted root mean square of what the solver left; NaN without inliers."""
        weights, left = self.table[WEIGHT, : self.count], self.table[RESIDUAL, : self.count]
        return math.sqrt((weights * left**2).sum() / weights.sum()) if self.count else math.nan

    def compare(self, pose: Array) -> tuple[Agreement, Array]:
        """Return the agreement at the solver's `pose`, and the voxels that rays pass through."""
        scale = INLIER_SCALE * self.index.voxel_size
        inliers, agreeing, near = kernels.sum_normals(self.table, self.count, scale)
        stride = max(len(self.samples) // RAYS, 1)
        crossed = np.empty(len(self.samples) // stride, np.int64)
        through = kernels.cast_rays(pose, self.samples, stride, self.index, crossed)
        through = stride * pose[:3, :3].T @ through @ pose[:3, :3]
        counts = len(self.samples), self._in_range, self.count, inliers
        return (
            Agreement.of(*counts, agreeing, near, through, self.view.axes[:3], self.index.is_2d),
            crossed[crossed >= 0],
        )
