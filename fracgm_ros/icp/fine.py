"""The last refinement of a pose, which sets its accuracy."""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.icp.association import RESIDUAL, WEIGHT, Fit
from fracgm_ros.validation.scoring import Comparison

# Source patches that are fitted, and the scale (voxels) at which any sensor's noise still fits.
SAMPLES, MEASURE_SCALE = 3000, 0.5
# The last steps heed only patches within this many median residuals (about three deviations):
# those across an edge are biased. The scale stays above the second value, in voxels.
POLISH_MEDIANS, MIN_POLISH_SCALE = 4.0, 0.03


def polish(pair: Comparison, poses: Array) -> Fit:
    """Refine one (1, 4, 4) pose, and measure it, at the scale of the clouds' own noise."""
    fit = pair.fit(poses, 0, SAMPLES, [MEASURE_SCALE] * 2)
    residuals = np.abs(fit.terms[RESIDUAL]) / np.sqrt(fit.terms[WEIGHT])
    if residuals.size == 0:
        return fit
    median = np.partition(residuals, len(residuals) // 2)[len(residuals) // 2] / pair.voxel_size
    scale = min(max(POLISH_MEDIANS * median, MIN_POLISH_SCALE), MEASURE_SCALE)
    return pair.fit(fit.poses, 0, SAMPLES, [scale] * 4)
