"""The belief at every scan, its covariance, and starts that tell little about what follows."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from odometry_support import (
    EMPTY,
    LIDAR,
    assert_follows,
    errors,
    feed,
    noise,
    pose_at,
    room_drive,
    scans_from,
    street_drive,
)

from benchmarks.odometry.random_runs import random_run
from fracgm_ros import Odometry
from fracgm_ros.geometry import invert, pose_error
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import Solid, room, street


@cache
def random_runs():
    return [random_run(seed) for seed in range(30)]


def test_the_covariance_is_neither_too_small_nor_too_large():
    sigmas = np.vstack([run.sigmas for run in random_runs()])
    assert len(sigmas) > 400
    assert np.all(np.mean(sigmas < 3, axis=0) >= 0.97)
    assert np.all(np.median(sigmas, axis=0) >= 0.2)


def test_a_run_that_is_right_states_no_useless_deviation():
    right = [
        run
        for run in random_runs()
        if run.kinds[0] != "bare corridor" and run.errors[:, 0].max() < 0.1
    ]
    assert len(right) > 15
    assert max(run.deviations.max() for run in right) < 1.0


@pytest.mark.parametrize("points", [EMPTY, noise()], ids=["empty", "noise"])
def test_a_rejected_scan_has_the_prediction_for_its_estimate(points):
    odometry, scans = Odometry(), street_drive()
    last = feed(odometry, scans[:8])[-1]
    np.testing.assert_array_equal(last.estimate, last.pose)
    spreads = [last.estimate_covariance[:3, :3].trace()]
    for scan in scans[8:10]:
        step = odometry.add(points, scan.stamp)
        assert not step.accepted
        np.testing.assert_array_equal(step.pose, last.pose)
        assert pose_error(step.estimate, invert(scans[0].pose) @ scan.pose)[1] < 0.2
        spreads.append(step.estimate_covariance[:3, :3].trace())
    assert spreads[0] < spreads[1] < spreads[2]
    step = odometry.add(scans[10].points, scans[10].stamp)
    assert step.accepted and errors([last, step], [scans[0], scans[10]])[1, 1] < 0.05


def test_a_recording_may_start_at_speed():
    scans = list(drive(street(60), 12, LIDAR, speed=30, distort=True))
    steps = feed(Odometry(), scans)
    assert all(step.accepted for step in steps)
    np.testing.assert_array_less(errors(steps, scans)[3:].max(axis=0), (0.5, 0.15))


def test_a_first_scan_of_one_level_ring_does_not_make_the_stream_2d():
    poses = [pose_at(x=0.1 * i, z=1 + 0.04 * i, yaw_deg=2 * i) for i in range(10)]
    scans = scans_from(room(), poses)
    ring = Lidar(1, 512, (0.0, 0.0)).scan(room(), poses[0])
    steps = feed(Odometry(), [replace(scans[0], points=ring), *scans[1:]])
    assert all(step.accepted for step in steps[2:])
    moved, truth = invert(steps[2].pose) @ steps[-1].pose, invert(poses[2]) @ poses[-1]
    np.testing.assert_array_less(pose_error(moved, truth), (0.3, 0.03))


def test_the_walls_of_a_lift_are_not_the_robots_body():
    half, middle = np.array([0.8, 0.7, 1.1]), np.array([0, 0, 1.1])
    walls = [
        Solid("box", middle + sign * axis * (half + 0.1), np.where(axis, 0.1, half + 0.2))
        for axis in np.eye(3)
        for sign in (-1, 1)
    ]
    poses = [pose_at(x=0.02 * max(i - 12, 0), z=0.4, yaw_deg=4 * max(i - 12, 0)) for i in range(24)]
    scans = scans_from(replace(room(), solids=walls), poses, Lidar(32, 512, (-45.0, 45.0)))
    assert_follows(feed(Odometry(), scans), scans, degrees=1.0)


def test_wheels_that_restart_at_zero_cost_at_most_one_scan():
    scans, odometry = room_drive(), Odometry()
    priors = [s.pose if i < 6 else invert(scans[6].pose) @ s.pose for i, s in enumerate(scans)]
    steps = [odometry.add(s.points, s.stamp, prior=T) for s, T in zip(scans, priors, strict=True)]
    assert_follows(steps[:6] + steps[7:], scans[:6] + scans[7:])
