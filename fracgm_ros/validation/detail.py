"""The part of an overlap that chance cannot supply: what fits, and lies off its largest planes.

Any three planes fit some pose, as a corner fits any corner. What else fits tests that pose.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.geometry import Array
from fracgm_ros.icp.association import POINT, Fit
from fracgm_ros.solver.point_to_plane import DISTANCE, WEIGHT

# Inliers that are tried as the seed of a plane.
PLANE_SEEDS = 48
# A plane holds the surfels within this many voxels of it, and within this cosine of its normal.
PLANE_WIDTH, PLANE_COSINE = 1.5, 0.85
# Voxels: the robust scale at which detail must fit. A similar shape fits at 0.5, the same at 0.3.
DETAIL_SCALE = 0.3
# The normals of detail agree within this cosine, about 20 degrees.
DETAIL_COSINE = 0.93


class Detail(NamedTuple):
    """The inliers off the largest planes."""

    size: float  # samples, each by its weight
    extent: float  # voxels: their root mean square distance from their middle


def find_detail(fit: Fit, voxel_size: float, num_planes: int) -> Detail:
    """Return the detail among the inliers of the one pose of `fit`."""
    normals, points = fit.table[:3], fit.table[POINT] / voxel_size
    clearance = _distance_from_planes(points, normals, fit.table[WEIGHT], num_planes)
    # The table holds the mean of two unit normals, whose squared length is (1 + cosine) / 2.
    agrees = np.einsum("in,in->n", normals, normals) > (1 + DETAIL_COSINE) / 2
    closeness = 1 / (1 + (fit.table[DISTANCE] / (DETAIL_SCALE * voxel_size)) ** 2) ** 2
    count = float(closeness[agrees & (clearance > PLANE_WIDTH / 2)].sum())
    # A few surfels that a bent plane leaves over would span the whole overlap.
    clear = points[:, (clearance > PLANE_WIDTH) & (fit.table[WEIGHT] > 0.5)]
    return Detail(count, math.sqrt(clear.var(axis=1).sum()) if clear.shape[1] > 2 else 0.0)


def _distance_from_planes(points: Array, normals: Array, weights: Array, count: int) -> Array:
    """Return how far each of (3, N) points lies from the nearest of the `count` largest planes.

    Its normal does not matter: where two planes meet, surfels face between them, and are no detail.
    """
    nearest = np.full(len(weights), np.inf)
    if not len(weights):
        return nearest
    seeds = even_sample(np.arange(len(weights)), PLANE_SEEDS)
    # The seeds vote on a sample, which is enough to find a large plane.
    voters = even_sample(np.arange(len(weights)), 10 * PLANE_SEEDS)
    heights = np.einsum("is,in->sn", normals[:, seeds], points[:, voters])
    heights -= np.einsum("is,is->s", normals[:, seeds], points[:, seeds])[:, None]
    cosines = np.einsum("is,in->sn", normals[:, seeds], normals[:, voters])
    votes = (np.abs(cosines) > PLANE_COSINE) & (np.abs(heights) < PLANE_WIDTH)
    for _ in range(count):
        left = weights * (nearest >= PLANE_WIDTH)
        seed = seeds[np.argmax(np.einsum("sn,n->s", votes, left[voters]))]
        nearest = np.minimum(nearest, _distance_from_plane(points, normals, left, seed))
    return nearest


def _distance_from_plane(points: Array, normals: Array, weights: Array, seed: int) -> Array:
    """Grow a plane from one surfel, whose own normal is too noisy to reach the plane's far end."""
    normal, middle = normals[:, seed], points[:, seed]
    for _ in range(3):
        distance: Array = np.abs(np.einsum("i,in->n", normal, points) - normal @ middle)
        cosine = np.einsum("i,in->n", normal, normals)
        members = weights * (distance < PLANE_WIDTH) * (np.abs(cosine) > PLANE_COSINE)
        if not members.any():
            break
        middle = np.einsum("in,n->i", points, members) / members.sum()
        normal = np.einsum("in,n->i", normals, members * np.sign(cosine))
        normal /= np.linalg.norm(normal)
    return distance
