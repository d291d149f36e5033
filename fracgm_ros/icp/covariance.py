"""The covariance of an aligned pose, from its residuals."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cells import empty_table
from fracgm_ros.cloud.voxel_grid import group_by_cell
from fracgm_ros.geometry import Array, skew
from fracgm_ros.icp.association import POINT, Fit
from fracgm_ros.icp.degeneracy import Degeneracy
from fracgm_ros.icp.pair import FINE_SAMPLES, CloudPair
from fracgm_ros.solver.motion import FREE_AXES
from fracgm_ros.solver.point_to_plane import JACOBIAN, RESIDUAL, WEIGHT

# Voxels. Surfels share neighbours and voxel walls, so within a block this wide they err together.
BLOCK = 6.0
# Blocks are not quite independent, and the fit itself absorbs some of their error. With this factor
# the truth lies in the 95 % ellipsoid about that often, on simulated scans.
INFLATION = 1.3
# Voxels. No pose is known better than this, even between two copies of one cloud.
MIN_DEVIATION = 1e-4


def pose_covariance(pair: CloudPair, fit: Fit, degeneracy: Degeneracy) -> Array:
    """Return the 6x6 covariance of the one pose of `fit`, in ROS's order.

    It is the sandwich estimator ``H^-1 (sum g g^T) H^-1``: g is the gradient summed over one block,
    and H the Hessian, less what noise in the normals adds. A degenerate direction is as uncertain
    as the source is large, or as its leeway.
    """
    points = np.ascontiguousarray(fit.table[POINT].T)
    per_length = 1 / (BLOCK * pair.voxel_size)
    block, _ = group_by_cell(points, per_length, 0.0, *empty_table(len(points)))
    constrained = degeneracy.directions[:, degeneracy.num_degenerate :]
    jacobian, weights = np.einsum("im,in->mn", constrained, fit.table[JACOBIAN]), fit.table[WEIGHT]
    pull = weights * fit.table[RESIDUAL]
    gradients = np.array([np.bincount(block, row * pull) for row in jacobian])
    # The second derivative of the Geman-McClure cost is its weight w times 4 sqrt(w) - 3.
    hessian = np.einsum("mn,mn,n->m", jacobian, jacobian, weights * (4 * np.sqrt(weights) - 3))
    from_shape = np.maximum(degeneracy.strength, 1.0) / np.maximum(degeneracy.information, 1.0)
    hessian = np.maximum(
        from_shape[degeneracy.num_degenerate :] * hessian, 1 / pair.stride(FINE_SAMPLES)
    )
    errors = gradients.reshape(len(hessian), -1) / hessian[:, None] if len(hessian) else np.eye(0)
    floor = (MIN_DEVIATION * pair.voxel_size) ** 2 * np.eye(len(errors))
    leeway = min(degeneracy.leeway, pair.source.radius)
    free = degeneracy.directions[:, : degeneracy.num_degenerate] * leeway
    covariance = constrained @ (INFLATION * errors @ errors.T + floor) @ constrained.T
    covariance += free @ free.T
    fixed = MIN_DEVIATION * pair.voxel_size * ~FREE_AXES[pair.motion]
    covariance += np.diag((fixed / np.repeat([1.0, pair.source.radius], 3)) ** 2)

    # From a rotation about the pivot to the motion of the source frame's origin.
    origin = pair.uncentred(fit.poses[0])[:3, 3] - pair.target.centre
    lever = np.eye(6)
    lever[:3, 3:] = -skew(origin - degeneracy.pivot)
    covariance = lever @ covariance @ lever.T
    symmetric: Array = (covariance + covariance.T) / 2
    return symmetric
