"""`align`: local registration from a guess, with a verdict."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.registration.simulated import SCENES, noisy_pair, shape
from fracgm_ros import align, register, register_correspondences
from fracgm_ros.geometry import invert, pose_error, rigid, transform_points


def offset(seed, metres, degrees):
    shift, axis = np.random.default_rng(seed).normal(size=(2, 3))
    rotation = Rotation.from_rotvec(np.radians(degrees) * axis / np.linalg.norm(axis))
    return rigid(rotation.as_matrix(), metres * shift / np.linalg.norm(shift))


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("seed", range(2))
def test_a_near_guess_gives_the_pose_and_its_covariance(scene, seed):
    source, target, truth = noisy_pair(scene, seed)
    result = align(source, target, truth @ offset(seed, 0.3, 4))
    angle, distance = pose_error(result.transform, truth)
    assert result.accepted and result.converged, result.reason
    assert angle < 0.3 and distance < 0.05
    assert distance < 5 * np.sqrt(np.trace(result.covariance[:3, :3])) < 0.2


@pytest.mark.parametrize("scene", SCENES)
def test_a_far_guess_is_corrected_or_rejected(scene):
    source, target, truth = noisy_pair(scene, 0)
    for seed in range(6):
        result = align(source, target, truth @ offset(seed, 3, 25 * seed))
        assert not result.accepted or pose_error(result.transform, truth)[1] < 0.05


def test_the_frames_may_lie_anywhere():
    source, target, truth = noisy_pair("room", 1)
    utm = rigid(None, (5e5, 5e6, 30))
    result = align(source, transform_points(utm, target), utm @ truth @ offset(0, 0.2, 3))
    assert result.accepted and pose_error(invert(utm) @ result.transform, truth)[1] < 0.05


def test_a_free_direction_keeps_the_guess_and_is_named():
    result = align(shape("plane", 0), shape("plane", 1), rigid(None, (0.7, 0, 0.1)))
    assert not result.accepted and result.reason.startswith("degenerate")
    np.testing.assert_allclose(result.transform[:3, 3], (0.7, 0, 0), atol=0.01)


def test_a_wrong_guess_is_an_error_and_an_empty_cloud_is_not():
    cloud = shape("hills", 0)
    with pytest.raises(ValueError, match="initial must be a 4x4"):
        align(cloud, cloud, np.eye(3))
    assert "source is empty" in align([], cloud, np.eye(4)).reason


def test_no_threshold_accepts_what_is_degenerate():
    line = np.outer(np.linspace(-1, 1, 50), (1, 2, 3))
    planes = shape("plane", 0), shape("plane", 1)
    results = (
        register_correspondences(line, line + 1, 0.05, min_confidence=0),
        register(*planes, min_confidence=0),
        align(*planes, np.eye(4), min_confidence=0),
    )
    assert [(r.accepted, r.reason[:10]) for r in results] == [(False, "degenerate")] * 3
