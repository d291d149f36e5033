"""The tracker's index of voxels, against brute force."""

import numpy as np
import pytest
from numba import njit
from scipy.spatial import cKDTree

from fracgm_ros.geometry import rigid
from fracgm_ros.tracking.kernels import cast_rays
from fracgm_ros.tracking.voxel_index import nearest_voxel, scatter
from fracgm_ros.tracking.voxel_map import HITS, Voxels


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


@njit
def scatters(queries, radius, index):
    return [scatter(q[0], q[1], q[2], radius, index) for q in queries]


@pytest.mark.parametrize("origin", [(0, 0, 0), (4e5, -5e6, 300)])
@pytest.mark.parametrize("stray", [0.0, -1e9, 1e9])
def test_neighbours_are_found_once_each_however_far_the_map_reaches(origin, stray):
    rng = np.random.default_rng(1)
    means = rng.uniform(-1, 1, (6000, 3)) * (8, 8, 1) + origin
    means[0, 0] += stray
    voxels, queries = Voxels(means, 0.25, False), means[100:400]
    voxels.rows[-1000:, HITS] = 0  # These have gone.
    tree, index = cKDTree(means[:-1000]), voxels.index()
    found = np.array(scatters(queries, 1.0, index))
    for row, near in zip(found, tree.query_ball_point(queries, 1.0), strict=True):
        covariance = np.cov((means[near] - origin).T, bias=True)
        expected = [len(near), *covariance.diagonal(), *covariance[np.triu_indices(3, 1)]]
        np.testing.assert_allclose(row, expected, atol=1e-6)
    gone = means[-1000:]
    np.testing.assert_array_equal(nearest_voxels(gone, 2.0, index), tree.query(gone)[1])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_a_place_that_has_overflowed_is_near_nothing(value):
    index = Voxels(np.random.default_rng(0).random((100, 3)), 0.25, False).index()
    places, crossed = np.where(np.eye(3), value, 0.5), np.zeros(3, np.int64)
    assert (nearest_voxels(places, 2.0, index) == -1).all()
    for place in places:
        cast_rays(rigid(None, place), np.eye(3, 4), 1, index, crossed)
        assert (crossed == -1).all()


def test_an_empty_map_has_no_nearest_voxel():
    index = Voxels(np.empty((0, 3)), 0.25, False).index()
    assert (nearest_voxels(np.eye(3), 2.0, index) == -1).all()


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("side", [-1, 1])
def test_rays_that_end_behind_a_wall_pass_through_it_whichever_way_they_go(axis, side):
    grid = np.mgrid[-3:3:0.1, -3:3:0.1].reshape(2, -1).T
    wall = np.insert(grid, axis, 4.0 * side, axis=1)
    index, crossed = Voxels(wall, 0.1, False).index(), np.empty(len(wall), np.int64)
    cast_rays(np.eye(4), np.pad(1.5 * wall, ((0, 0), (0, 1))), 1, index, crossed)
    np.testing.assert_array_equal(crossed, np.arange(len(wall)))
    cast_rays(np.eye(4), np.pad(wall, ((0, 0), (0, 1))), 1, index, crossed)
    assert (crossed == -1).all()
