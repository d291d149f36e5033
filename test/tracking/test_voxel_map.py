"""The tracker's index of voxels, against brute force."""

import numpy as np
import pytest
from numba import njit
from scipy.spatial import cKDTree

from fracgm_ros.tracking.voxel_map import Voxels, nearest_voxel


@njit
def nearest_voxels(queries, reach, index):
    return np.array([nearest_voxel(q[0], q[1], q[2], reach, index) for q in queries])


@pytest.mark.parametrize("is_2d", [False, True])
@pytest.mark.parametrize("reach", [0.1, 0.5, 2.0])
def test_the_nearest_voxel_is_the_nearest(is_2d, reach):
    rng, extent = np.random.default_rng(0), (4, 4, 0 if is_2d else 2)
    rows = np.ones((600, 3))
    rows[:, :3], queries = rng.uniform(-1, 1, (600, 3)) * extent, rng.normal(size=(500, 3)) * extent
    voxels = Voxels(rows, 0.25, is_2d)
    found = nearest_voxels(queries, reach, voxels.index())
    distances, expected = cKDTree(rows[:, :3]).query(queries)
    np.testing.assert_array_equal(found >= 0, distances < reach)
    np.testing.assert_array_equal(found[found >= 0], expected[found >= 0])
