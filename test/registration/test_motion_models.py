"""Yaw-only and planar motion, and an unknown scale."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from benchmarks.planar.similarity import NOISE_BOUND, similar_matches
from fracgm_ros import Odometry, align, register, register_correspondences
from fracgm_ros.geometry import invert, pose_error, rigid, transform_points
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import Scene, Solid, room

LIDAR = Lidar(columns=512)


def level(x, y, z, yaw):
    return rigid(Rotation.from_euler("z", yaw).as_matrix(), (x, y, z))


def assert_in_model(transform, motion):
    np.testing.assert_allclose(transform[2, :3], (0, 0, 1), atol=1e-9)
    assert motion == "4dof" or abs(transform[2, 3]) < 1e-9


@pytest.mark.parametrize(("motion", "rise"), [("4dof", 0.4), ("planar", 0.0)])
def test_clouds(motion, rise):
    start, truth = level(0, 0, 1, 0), level(1, -0.5, rise, 2)
    source, target = LIDAR.scan(room(), start @ truth), LIDAR.scan(room(), start, 1)
    guess = truth @ rigid(Rotation.from_rotvec([0.02, 0, 0.03]).as_matrix(), (0.1, 0, 0.1))
    for result in (
        register(source, target, motion=motion),
        align(source, target, guess, motion=motion),
    ):
        assert result.accepted and np.less(pose_error(result.transform, truth), (0.2, 0.03)).all()
        assert_in_model(result.transform, motion)


def test_odometry_stays_in_the_plane():
    odometry, scans = Odometry(motion="planar"), list(drive(room(), 8, LIDAR, speed=3))
    for scan in scans:
        step = odometry.add(scan.points, scan.stamp)
        assert step.accepted and pose_error(step.pose, invert(scans[0].pose) @ scan.pose)[1] < 0.03
        assert_in_model(step.pose, "planar")


def test_a_fixed_direction_is_not_degenerate():
    upright = room().solids[:4]
    upright += [Solid("box", s.centre, (*s.half[:2], 50), s.yaw) for s in room().solids[6:]]
    scene, lidar = Scene(upright, room().route, 1.0), Lidar(32, 512, (-8.0, 8.0))
    source, target = (lidar.scan(scene, level(x, 0, 1.6, x)) for x in (0.5, 0))
    assert register(source, target, motion="planar").accepted
    assert not register(source, target).accepted


@pytest.mark.parametrize("motion", ["4dof", "planar"])
def test_correspondences_minimise_the_cost_within_the_model(motion):
    """The truth is tilted, so the projection of the free solution is not that minimum."""
    rng = np.random.default_rng(0)
    source = rng.uniform(-1, 1, (200, 3)) + np.array([0, 0, 4])
    target = transform_points(rigid(Rotation.from_rotvec([0.01, 0, 1]).as_matrix()), source)
    target[:100] = rng.uniform(-9, 9, (100, 3))
    result = register_correspondences(source, target, 0.1, motion=motion)

    def residuals(v):
        pose = level(v[0], v[1], v[2] * (motion == "4dof"), v[3])
        r = np.linalg.norm(transform_points(pose, source[100:]) - target[100:], axis=1) / 0.1
        return r / np.sqrt(r**2 + 1)

    v = least_squares(residuals, [0, 0, 0, 1], xtol=1e-12).x
    assert result.accepted
    best = level(v[0], v[1], v[2] * (motion == "4dof"), v[3])
    np.testing.assert_allclose(result.transform, best, atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_scale_is_found_among_90_percent_outliers(seed):
    source, target, scale = similar_matches(seed)
    result = register_correspondences(source, target, NOISE_BOUND, estimate_scale=True)
    assert result.accepted and result.scale == pytest.approx(scale, rel=0.01)
    assert np.linalg.det(result.transform[:3, :3]) == pytest.approx(1)
    moved = transform_points(result.transform, result.scale * source[900:])
    assert np.median(np.linalg.norm(moved - target[900:], axis=1)) < NOISE_BOUND / 2


@pytest.mark.parametrize("seed", range(3))
def test_no_scale_makes_random_matches_fit(seed):
    source, target, _ = similar_matches(seed, wrong=1.0)
    assert not register_correspondences(source, target, NOISE_BOUND, estimate_scale=True).accepted
