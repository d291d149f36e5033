"""The covariance of a refined pose, from its residuals."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cells import empty_table
from fracgm_ros.cloud.voxel_grid import group_by_cell
from fracgm_ros.geometry import Array, skew
from fracgm_ros.icp.association import JACOBIAN, POINT, RESIDUAL, WEIGHT, Fit
from fracgm_ros.icp.degeneracy import Freedom
from fracgm_ros.validation.scoring import Comparison

# Voxels. Patches share neighbours and voxel walls, so within a block this wide they err together.
BLOCK = 6.0
# Blocks are not quite independent, and the fit itself absorbs some of their error. With this factor
# the truth lies in the 95 % ellipsoid about that often, on simulated scans.
INFLATION = 1.3
# Voxels. No pose is known better than this, even between two copies of one cloud.
MIN_DEVIATION = 1e-4


def pose_covariance(pair: Comparison, fit: Fit, freedom: Freedom, stride: int) -> Array:
    """Return the 6x6 covariance of the one pose of `fit`, in ROS's order.

    It is the sandwich ``H^-1 (sum g g^T) H^-1``: g is the gradient summed over one block, and H
    the cost's curvature as far as it is grip. A free motion is as uncertain as the source is large.
    """
    points = np.ascontiguousarray(fit.terms[POINT].T)
    per_length = 1 / (BLOCK * pair.voxel_size)
    block, _ = group_by_cell(points, per_length, 0.0, *empty_table(len(points)))
    held = freedom.motions[:, freedom.free :]
    jacobian = np.einsum("im,in->mn", held, fit.terms[JACOBIAN])
    gradients = np.array([np.bincount(block, row * fit.terms[RESIDUAL]) for row in jacobian])
    # The curvature of the Geman-McClure cost is its weight w times 4 sqrt(w) - 3.
    bend = 4 * np.sqrt(fit.terms[WEIGHT]) - 3
    curvature = np.einsum("mn,mn,n->m", jacobian, jacobian, bend)
    real = (np.maximum(freedom.grip, 1.0) / np.maximum(freedom.information, 1.0))[freedom.free :]
    errors = gradients / np.maximum(real * curvature, 1 / stride)[:, None]
    floor = (MIN_DEVIATION * pair.voxel_size) ** 2 * np.eye(len(errors))
    free = freedom.motions[:, : freedom.free] * pair.source.radius
    covariance = held @ (INFLATION * errors @ errors.T + floor) @ held.T + free @ free.T

    # From a turn about the pivot to the motion of the source frame's origin.
    origin = pair.uncentred(fit.poses[0])[:3, 3] - pair.target.centre
    lever = np.eye(6)
    lever[:3, 3:] = -skew(origin - fit.pivots[0])
    covariance = lever @ covariance @ lever.T
    symmetric: Array = (covariance + covariance.T) / 2
    return symmetric
