"""The noise that a fit shows, and the covariance of the pose that follows from it."""

from __future__ import annotations

import numpy as np

from fracgm_ros.consensus.matches import MAX_RESIDUAL, Matches
from fracgm_ros.geometry import Array, skew
from fracgm_ros.solver.motion import FREE_AXES
from fracgm_ros.validation.chance import Chance
from fracgm_ros.validation.correspondences import POSE_ROWS

# How far, as factors, the residuals of right matches may lie from a first guess at the bound.
GUESS_LIMITS = (1e-4, 4.0)
# A chosen bound is this many median residuals of the closest matches: 3.8 sigma of Gaussian noise.
BOUND_PER_MEDIAN = 2.5
# The closest matches are never fewer than this: the median of fewer is unsteady.
MIN_CORE = 20
# Exact matches are given this noise, in bounds, so that their covariance can be inverted.
MIN_NOISE = 1e-4
# Share of each variance added to it. Far from the origin, position and rotation are so strongly
# correlated that rounding alone would make the matrix indefinite.
JITTER = 1e-12


def noise_factor(matches: Matches, transform: Array) -> float:
    """Return the factor that makes the bounds of `matches` fit the noise seen at `transform`."""
    residual = matches.residuals(transform)
    group = Chance(matches, transform, GUESS_LIMITS).rarest_group(residual, POSE_ROWS)
    if group.log_false_alarms >= 0:
        return 1.0
    own = np.sort(residual[residual <= group.max_residual])
    # Feature matches trail off into near misses. Their core ends where the residuals first thin
    # out: at twice their own median.
    sizes = np.arange(len(own))
    ends = np.flatnonzero((own > 2 * own[sizes // 2]) & (sizes >= max(MIN_CORE, len(own) // 8)))
    core = own[: ends[0]] if len(ends) else own
    # The fit has absorbed two rows' worth of the noise.
    median = np.median(core) * np.sqrt(len(core) / (len(core) - POSE_ROWS))
    return max(float(BOUND_PER_MEDIAN * median), GUESS_LIMITS[0])


def covariance(matches: Matches, transform: Array, c: float) -> Array:
    """Return the 6x6 covariance of `transform` in ROS's order, for independent errors.

    It is Huber's formula for an M-estimate, ``s^2 (sum J^T J / bound^2)^-1`` with
    ``s^2 = E[w^2 r^2 / 3] / E[w + (2/3) r^2 dw/dr^2]^2``, over the rows near the pose.
    """
    residual = matches.residuals(transform)
    near, r2 = matches.where(residual <= MAX_RESIDUAL), residual[residual <= MAX_RESIDUAL] ** 2
    ratio = c**2 / (r2 + c**2)
    weight = ratio**2
    # Rows past the cost's inflection lower the slope; the floor keeps a poor fit finite.
    slope = max(np.mean(weight * (1 - 4 / 3 * (1 - ratio))), 0.1 * np.mean(weight))
    variance = np.mean(weight**2 * r2) / 3 / slope**2 * len(near) / max(len(near) - POSE_ROWS, 1)

    # About the centroid, position and rotation are independent.
    precision = near.bound**-2.0
    centroid = np.average(near.source, axis=0, weights=precision)
    arms = np.einsum("ij,nj->ni", transform[:3, :3], near.source - centroid)
    scatter = np.einsum("n,ni,nj->ij", precision, arms, arms)
    inertia = (1 + JITTER) * np.trace(scatter) * np.eye(3) - scatter
    information = np.zeros((6, 6))
    information[:3, :3], information[3:, 3:] = precision.sum() * np.eye(3), inertia
    # An axis that the motion model fixes has next to no variance.
    free = FREE_AXES[matches.motion]
    centred = np.diag(MIN_NOISE**2 / (np.diag(information) + 1e-300) * ~free)
    centred[np.ix_(free, free)] = np.linalg.inv(information[np.ix_(free, free)])

    to_origin = np.eye(6)
    to_origin[:3, 3:] = skew(transform[:3, :3] @ centroid)
    result = max(variance, MIN_NOISE**2) * to_origin @ centred @ to_origin.T
    symmetric: Array = (result + result.T) / 2 + JITTER * np.diag(np.diag(result))
    return symmetric
