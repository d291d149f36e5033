import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.registration.simulated import noisy_pair, shape
from fracgm_ros import register
from fracgm_ros.cloud.neighbours import find_neighbours
from fracgm_ros.cloud.open3d_backend import open3d_fpfh
from fracgm_ros.cloud.pyramid import fit_surfels
from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.errors import MissingDependencyError
from fracgm_ros.features.fpfh import describe
from fracgm_ros.geometry import pose_error

RADIUS = 0.7


@pytest.fixture(scope="module")
def surfels():
    return fit_surfels(voxel_means(shape("hills", 0), 0.15), 0.15, "native").rows


@pytest.fixture
def with_open3d():
    try:
        open3d_fpfh(np.eye(3), np.eye(3), 1.0)
    except MissingDependencyError as error:
        pytest.skip(str(error))


def native(surfels, signed):
    order, _, starts, partners = find_neighbours(surfels, RADIUS)
    return describe(surfels[order], starts, partners, signed)[np.argsort(order)]


def assert_alike(found, expected):
    """Histograms sum to 600. In float32, a pair on the wall between two bins may change bins."""
    differences = abs(found - expected).sum(axis=1)
    assert np.median(differences) < 0.01
    assert differences.max() < 12


def test_native_fpfh_equals_open3d_on_the_same_points_and_normals(surfels, with_open3d):
    expected = open3d_fpfh(surfels[:, :3].copy(), surfels[:, 3:].copy(), RADIUS)
    assert_alike(native(surfels, signed=True), expected)


@pytest.mark.parametrize("signed", [True, False])
def test_a_rigid_motion_changes_nothing(surfels, signed):
    turn = Rotation.random(random_state=1).as_matrix()
    moved = np.hstack([surfels[:, :3] @ turn.T + 40, surfels[:, 3:] @ turn.T])
    assert_alike(native(moved, signed), native(surfels, signed))


def test_only_the_signed_descriptor_sees_flipped_normals(surfels):
    flipped = surfels.copy()
    flipped[::2, 3:] *= -1
    assert_alike(native(flipped, signed=False), native(surfels, signed=False))
    assert np.median(abs(native(flipped, True) - native(surfels, True)).sum(axis=1)) > 50


def test_open3d_features_register_a_pair(with_open3d):
    source, target, truth = noisy_pair("room", 0)
    result = register(source, target, features="open3d")
    assert result.accepted
    assert max(pose_error(result.transform, truth)) < 0.1


def test_absent_open3d_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "open3d", None)
    with pytest.raises(ValueError, match="pip install open3d"):
        register(shape("hills", 0), shape("hills", 1), features="open3d")
