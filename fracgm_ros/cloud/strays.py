"""The few points that would change a cloud's kind or extent: a glitch, or a click in an editor."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cleaning import SIZE_SAMPLE, bulk_size, even_sample
from fracgm_ros.cloud.planar import FLATNESS, lies_in_xy_plane
from fracgm_ros.geometry import Array

# Points that form no shape: fewer than this number, or in a large cloud this share.
FEWEST_POINTS, LEAST_SHARE = 10, 1e-3


def without_strays(points: Array) -> Array:
    """Return valid (N, 3) points without strays of either kind; the same array if it has none."""
    return without_off_plane_strays(without_distant_strays(points))


def without_strays_if_2d(points: Array) -> Array:
    """Return valid (N, 3) points without their strays if the rest is a 2D cloud; else all."""
    level = without_off_plane_strays(points)
    return without_distant_strays(level) if lies_in_xy_plane(level) else points


def without_off_plane_strays(points: Array) -> Array:
    """Return valid (N, 3) points without those few that keep the rest from being a 2D cloud."""
    if len(points) <= FEWEST_POINTS:
        return points
    usual_height = np.median(np.abs(even_sample(points, SIZE_SAMPLE)[:, 2]))
    if usual_height > FLATNESS * bulk_size(points) or lies_in_xy_plane(points):
        return points
    heights, few = np.abs(points[:, 2]), max(FEWEST_POINTS, int(LEAST_SHARE * len(points)))
    rest: Array = points[heights <= np.partition(heights, -few)[-few]]
    return rest if lies_in_xy_plane(rest) else points


def without_distant_strays(points: Array) -> Array:
    """Return valid (N, 3) points without those that lie nearly alone, far from the others.

    Far is more than the cloud's size from its middle, and alone is within a cube of that size. A
    second building is kept, however far away.
    """
    size = bulk_size(points) if len(points) > FEWEST_POINTS else 0.0
    if not size:
        return points
    middle = np.median(even_sample(points, SIZE_SAMPLE), axis=0)
    squared = sum((points[:, axis] - middle[axis]) ** 2 for axis in range(3))
    far = np.flatnonzero(squared > size * size)
    if not len(far):
        return points
    cubes = np.floor((points[far] - middle) / size)
    _, cube_of, counts = np.unique(cubes, axis=0, return_inverse=True, return_counts=True)
    strays = far[counts[cube_of.ravel()] < FEWEST_POINTS]
    return np.delete(points, strays, axis=0) if len(strays) else points
