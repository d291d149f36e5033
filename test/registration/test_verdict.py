"""What `register` refuses, why, and how sure it is of the rest."""

import numpy as np
import pytest

from benchmarks.registration.simulated import ELLIPSOID_95, SCENES, mahalanobis, noisy_pair, shape
from fracgm_ros import register
from fracgm_ros.cloud import scan
from fracgm_ros.geometry import transform_points

FREE = {
    "plane": ["translation along x", "and y", "rotation about z"],
    "corridor": ["translation along x"],
    "lidar corridor": ["translation along x"],
    "cylinder": ["translation along z", "rotation about z"],
    "sphere": ["rotation about x", "and y", "and z"],
}


@pytest.mark.parametrize("name", FREE)
@pytest.mark.parametrize("second_seed", [0, 1], ids=["copy", "resampled"])
def test_a_shape_that_slides_on_itself_is_rejected_with_its_free_motions(name, second_seed):
    result = register(shape(name, second_seed) + 0.05, shape(name, 0), 0.3)
    assert not result.accepted
    for motion in FREE[name]:
        assert motion in result.reason
    assert ("translation" in result.reason) == (name != "sphere")
    assert ("rotation" in result.reason) == ("corridor" not in name)


def test_a_symmetric_room_is_ambiguous():
    result = register(shape("box", 1), shape("box", 0), 0.3)
    assert not result.accepted
    assert "ambiguous" in result.reason


@pytest.mark.parametrize("scene", ["room", "street"])
def test_another_place_of_the_same_kind_is_rejected(scene):
    result = register(
        noisy_pair(scene, 1)[0], noisy_pair(scene, 2)[1], 0.2 + 0.3 * (scene != "room")
    )
    assert not result.accepted
    assert "; " in result.reason  # advice follows the cause


def test_min_confidence_is_the_threshold():
    source, target, _ = noisy_pair("hills", 0)
    strict = register(source, target, 0.3, min_confidence=1.0)
    assert 0.9 < strict.confidence < 1
    assert not strict.accepted
    assert register(shape("box", 1), shape("box", 0), 0.3, min_confidence=0.001).accepted


@pytest.mark.parametrize(
    ("cloud", "voxel_size", "cause"),
    [
        (np.empty((0, 3)), None, "is empty"),
        (np.full((500, 3), np.nan), None, "0 of 500 are finite"),
        (np.eye(3), 0.1, "too few points"),
        (np.ones((500, 3)), None, "coincide"),
        (np.outer(np.linspace(1, 20, 5000), [1, 2, 3]), None, "collinear"),
        (shape("hills", 0), 1e-12, "too small"),
        (shape("hills", 0), 0.002, "too small"),
        (shape("hills", 0), 50, "too large"),
    ],
)
def test_unusable_clouds_get_a_reason_and_the_identity(cloud, voxel_size, cause):
    result = register(cloud, shape("hills", 1), voxel_size)
    assert not result.accepted
    assert result.reason.startswith("the source")
    assert cause in result.reason
    assert (result.transform == np.eye(4)).all()


def test_a_cloud_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(scan, "MAX_POINTS", 5000)
    result = register(shape("hills", 0, count=4000), shape("hills", 1))
    assert "the target has 12000 points, past the limit of 5000" in result.reason


def test_the_truth_lies_in_the_95_percent_ellipsoid_about_as_often():
    distances = np.array([mahalanobis(scene, seed) for scene in SCENES for seed in range(100, 120)])
    assert np.mean(distances < ELLIPSOID_95) >= 0.85
    assert np.median(distances) > 3  # chi-squared's is 5.3: a covariance that is too wide fails


def test_the_covariance_grows_along_a_weak_direction_and_a_free_one():
    def corridor_with_a_step(seed):
        step = shape("box", seed + 9, count=1500) * (0.05, 0.3, 0.4) + (3, 1.4, -0.9)
        return np.vstack([shape("corridor", seed, count=30_000), step])

    weak = register(corridor_with_a_step(1), corridor_with_a_step(0), 0.12)
    x, y, z = np.diag(weak.covariance)[:3]
    assert 1e-4 > x > 5 * max(y, z)
    assert np.abs(transform_points(weak.transform, np.eye(3)) - np.eye(3)).max() < 0.02
    x, y, z = np.diag(register(shape("corridor", 1), shape("corridor", 0), 0.3).covariance)[:3]
    assert x > 1 > 100 * max(y, z)
