"""The scale at which an aligned source would fit its target best."""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.icp.association import POINT, Fit, apply_motion
from fracgm_ros.icp.coarse import align_coarsely
from fracgm_ros.icp.pair import INLIER_SCALE, CloudPair
from fracgm_ros.solver.motion import FREE_AXES
from fracgm_ros.solver.point_to_plane import DISTANCE, JACOBIAN, WEIGHT

# Surfels that are used, and the levels of the target that they are aligned to in turn.
SAMPLES, LEVELS = 400, (2, 2, 2, 2, 2, 0, 0)
# Share of the diagonal that holds the pose and the scale where the surfaces leave them free.
DAMPING = 1e-2


def fit_scale(pair: CloudPair, pose: Array, negligible: float) -> tuple[float, float]:
    """Return the source's best scale near a 4x4 `pose`, and the factor by which inliers grow.

    This is ICP with a seventh unknown. It ends at once if the first step is `negligible`.
    """
    samples, scale, moved = pair.source.every(pair.stride(SAMPLES)), 1.0, pose.copy()

    def measure(pose: Array, scale: float, level: int) -> Fit:
        scaled = samples * np.repeat([scale, 1.0], 3)
        lengths = [INLIER_SCALE * pair.target.cell_size(level)]
        return align_coarsely(pose[None], scaled, pair.target.index(level), lengths, pair.signed)

    for level in LEVELS:
        fit = measure(moved, scale, level)
        step, pivot = _step(fit, FREE_AXES[pair.motion]), fit.pivots[0]
        if scale == 1 and abs(step[6]) < negligible:
            return 1.0, 1.0
        growth = float(np.exp(np.clip(step[6], -0.2, 0.2)))
        scale, moved[:3, 3] = scale * growth, pivot + growth * (moved[:3, 3] - pivot)
        apply_motion(moved, step[:6], pivot)
    before, after = measure(pose, 1.0, 0).num_inliers[0], measure(moved, scale, 0).num_inliers[0]
    # A source that shrinks brings more of its samples onto the same surface.
    return scale, float(min(scale, 1.0) ** 2 * after / (before + 1))


def _step(fit: Fit, free: Array) -> Array:
    """Return the (7,) Gauss-Newton step: a motion, and the log of a growth about the pivot."""
    table = fit.table
    outward = np.einsum("in,in->n", table[:3], table[POINT] - fit.pivots[0][:, None])
    jacobian = np.vstack([table[JACOBIAN] * free[:, None], outward])
    hessian = np.einsum("in,jn->ij", jacobian * table[WEIGHT], jacobian)
    gradient = np.einsum("in,n->i", jacobian, table[WEIGHT] * table[DISTANCE])
    step: Array = -np.linalg.solve(hessian + np.diag(DAMPING * np.diag(hessian) + 1e-100), gradient)
    return step
