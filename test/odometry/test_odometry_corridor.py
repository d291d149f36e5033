from dataclasses import replace

import numpy as np
import pytest
from odometry_support import LIDAR, assert_follows, errors, feed, pose_at, scans_from

from fracgm_ros import Odometry
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import Scene, Solid, corridor

SHORT_SIGHTED = replace(LIDAR, max_range=8.0, elevation_deg=(-30.0, 30.0))


@pytest.mark.parametrize("voxel_size", [None, 0.3])
@pytest.mark.parametrize("lidar", [LIDAR, SHORT_SIGHTED, Lidar(16, 900, (-15.0, 15.0))])
def test_the_rings_in_a_bare_corridor_do_not_pass_for_shape(lidar, voxel_size):
    for step in feed(Odometry(voxel_size), drive(corridor(), 5, lidar))[1:]:
        assert step.accepted and "the prediction carries" in step.reason
        for matrix in (step.covariance, step.twist_covariance):
            assert matrix[0, 0] > max(1.0, 1e3 * matrix[1, 1])
        assert abs(step.pose[1, 3]) < 0.02


def test_the_prediction_carries_the_free_direction():
    cupboards = [
        Solid("box", (x, 1.2 * (-1) ** index, 1), (0.2, 0.3, 1))
        for index, x in enumerate((-4, -2.6, -1.5, 1.0))
    ]
    scene = replace(corridor(), solids=[*corridor().solids, *cupboards])
    scans = list(drive(scene, 50, SHORT_SIGHTED, speed=3.0))
    steps = feed(Odometry(), scans)
    assert all(step.accepted for step in steps)
    assert "carries" not in steps[2].reason and steps[2].covariance[0, 0] < 1e-3
    assert "carries translation along x" in steps[-1].reason
    assert steps[-1].twist[0] == pytest.approx(3.0, rel=0.1)
    assert errors(steps, scans)[-1, 1] < min(1.0, np.sqrt(steps[-1].covariance[0, 0]))


def test_the_held_directions_are_still_measured_and_the_covariance_is_in_the_first_frame():
    poses = [pose_at(x=0.1 * i, y=0.04 * i, yaw_deg=90 - 3 * i) for i in range(10)]
    last = feed(Odometry(), scans_from(corridor(), poses))[-1]
    # The first scan looks across the corridor: its x is the world's y.
    assert last.pose[0, 3] == pytest.approx(0.36, abs=0.03)
    assert np.degrees(np.arctan2(last.pose[1, 0], last.pose[0, 0])) == pytest.approx(-27, abs=0.2)
    assert last.covariance[1, 1] > 1e3 * last.covariance[0, 0]


def test_a_gap_in_a_corridor_does_not_turn_the_robot_round():
    scans = list(drive(corridor(), 30, LIDAR))[::12]
    steps = feed(Odometry(0.25), scans)
    assert all(step.accepted for step in steps)
    assert errors(steps, scans)[:, 0].max() < 1.0


def test_a_bare_floor_gives_no_pose():
    floor = Scene([Solid("box", (0, 0, -1), (1e3, 1e3, 1))], None, 0.0)
    for lidar in (LIDAR, replace(SHORT_SIGHTED, noise=0.08)):
        scans = scans_from(floor, [pose_at(x=0.1 * i) for i in range(3)], lidar)
        assert not any(step.accepted for step in feed(Odometry(), scans)[1:])


def test_a_narrow_view_that_pans_over_a_bare_wall_does_not_slide_along_it():
    floor, wall = Solid("box", (0, 0, -1), (1e3, 1e3, 1)), Solid("box", (5, 0, 2), (1, 1e3, 2))
    poses = [pose_at(yaw_deg=3 * i) for i in range(8)]
    lidar = Lidar(64, 1024, (-35.0, 25.0))
    scans = [
        replace(scan, points=scan.points[scan.points[:, 0] > 1.5 * np.abs(scan.points[:, 1])])
        for scan in scans_from(Scene([floor, wall], None, 0.0), poses, lidar)
    ]
    steps = feed(Odometry(), scans)
    assert "carries translation" in steps[-1].reason
    assert_follows(steps, scans)


@pytest.mark.parametrize("width", [1.5, 2.0])
def test_a_robot_that_stands_in_a_high_bare_corridor_does_not_pick_up_speed(width):
    walls = [Solid("box", (0, side * (width / 2 + 1), 0), (1e3, 1, 5)) for side in (-1, 1)]
    slabs = [Solid("box", (0, 0, z), (1e3, 1e3, 1)) for z in (-1, 6)]
    lidar = Lidar(16, 900, (-15.0, 15.0), max_range=20.0, noise=0.02)
    scans = scans_from(Scene(walls + slabs, None, 0.0), [pose_at(z=2.0)] * 80, lidar)
    assert_follows(feed(Odometry(), scans), scans, degrees=0.5, metres=0.05)
