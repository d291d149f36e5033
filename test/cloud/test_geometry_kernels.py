"""Each kernel against brute force, SciPy or Open3D."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from benchmarks.registration.simulated import shape
from fracgm_ros.cloud.cells import WALL_OFFSET
from fracgm_ros.cloud.neighbours import find_neighbours
from fracgm_ros.cloud.pyramid import NORMAL_RADIUS, fit_surfels
from fracgm_ros.cloud.range_image import classify_by_range, render
from fracgm_ros.cloud.viewpoint import find_viewpoint
from fracgm_ros.cloud.voxel_grid import SHEAR, central_points, voxel_means
from fracgm_ros.features.matching import AXES, match, nearest_both_ways
from fracgm_ros.geometry import rigid


@pytest.mark.parametrize("offset", [0.0, -5e6])
def test_voxel_means_equal_numpy_grouping(offset):
    points = np.random.default_rng(0).normal(size=(5000, 3)) + offset
    cells = np.floor((points + SHEAR * np.roll(points, -1, axis=1)) / 0.5 + WALL_OFFSET)
    _, first, group = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    expected = [points[group.ravel() == k].mean(axis=0) for k in np.argsort(first)]
    np.testing.assert_allclose(voxel_means(points, 0.5), expected, rtol=0, atol=1e-6)


def test_central_points_are_one_per_cell_and_nearest_to_its_mean():
    points = np.random.default_rng(1).normal(size=(3000, 3))
    cells = np.floor(points + WALL_OFFSET)
    chosen = central_points(points, 1.0)
    assert len(chosen) == len(np.unique(cells, axis=0)) == len(np.unique(cells[chosen], axis=0))
    for index in chosen:
        members = points[(cells == cells[index]).all(axis=1)]
        nearest = np.linalg.norm(members - members.mean(axis=0), axis=1).min()
        assert np.linalg.norm(points[index] - members.mean(axis=0)) <= 1.001 * nearest + 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_neighbours_equal_a_kd_tree(seed):
    rng = np.random.default_rng(seed)
    points, radius = rng.normal(size=(rng.integers(1, 900), 3)), rng.uniform(0.1, 1)
    order, ordered, starts, partners = find_neighbours(points, radius)
    pairs = np.sort([order[np.repeat(np.arange(len(points)), np.diff(starts))], order[partners]], 0)
    assert (ordered == points[order]).all()
    assert sorted(map(tuple, pairs.T)) == sorted(cKDTree(points).query_pairs(radius))


def test_normals_equal_the_smallest_eigenvector():
    voxels = voxel_means(shape("hills", 0), 0.15)
    surfels = fit_surfels(voxels, 0.15, "native").rows
    assert len(surfels) > 0.95 * len(voxels)
    for surfel in surfels[::20]:
        near = voxels[np.linalg.norm(voxels - surfel[:3], axis=1) < NORMAL_RADIUS * 0.15]
        assert abs(np.linalg.eigh(np.cov(near.T))[1][:, 0] @ surfel[3:]) > 0.9999


def test_a_line_has_no_normals():
    line = np.outer(np.linspace(0, 10, 300), [1, 2, 3])
    assert len(fit_surfels(line, 0.3, "native").rows) == 0


@pytest.mark.parametrize(("sources", "targets"), [(1, 1), (300, 257), (2500, 700)])
def test_nearest_descriptors_equal_brute_force(sources, targets):
    rng = np.random.default_rng(sources)
    source, target = (
        rng.random((sources, AXES), np.float32),
        rng.random((targets, AXES), np.float32),
    )
    forward, _, backward, _ = nearest_both_ways(source, target, 2)
    distances = cdist(source, target)
    np.testing.assert_allclose(distances[np.arange(sources), forward], distances.min(1), 1e-3)
    np.testing.assert_allclose(distances[backward, np.arange(targets)], distances.min(0), 1e-3)


def test_mutual_matches_come_first_and_none_twice():
    rng = np.random.default_rng(0)
    source, order = rng.random((400, 33), np.float32), rng.permutation(400)[:100]
    pairs = match(source, source[order] + np.float32(1e-3), 1000, 1)
    assert (order[pairs[:100, 1]] == pairs[:100, 0]).all()
    assert len(pairs) == len(np.unique(pairs, axis=0)) == 400


@pytest.mark.parametrize(("height", "column"), [(0.5, 0), (0.0, 1), (-0.5, 2)])
def test_a_view_tells_in_front_from_on_and_behind(height, column):
    floor = fit_surfels(voxel_means(shape("plane", 0), 0.2), 0.2, "native").rows
    moved = rigid(None, (0, 0, height))[None]
    counts = classify_by_range(moved, floor, *render(floor, np.zeros(3), 0.2), 0.2)[0]
    assert counts[column] > 0.75 * counts.sum() > 0.3 * len(floor)
    assert column == 0 or counts[0] == 0


def test_the_viewpoint_of_a_closed_room_is_inside_it():
    walls = fit_surfels(voxel_means(shape("box", 0), 0.4), 0.4, "native").rows
    viewpoint, _ = find_viewpoint(walls, 0.4, 4.0)
    assert (abs(viewpoint) < (6, 2, 1.5)).all()
