from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from odometry_support import LIDAR, assert_follows, errors, feed, pose_at, street_drive
from scipy.linalg import expm

from fracgm_ros import Odometry
from fracgm_ros.geometry import exp, log, skew
from fracgm_ros.simulation.lidar import drive
from fracgm_ros.simulation.scenes import room
from fracgm_ros.tracking.deskewing import deskew


def exponential(twist):
    return expm(np.block([[skew(twist[3:]), twist[:3, None]], [np.zeros((1, 4))]]))


def turning(yaw_deg_at):
    """Return distorted scans of a room, from a robot that drives at 1 m/s and turns as told."""
    route = lambda xs: np.array([pose_at(x=x, yaw_deg=yaw_deg_at(x)) for x in xs])  # noqa: E731
    return list(drive(replace(room(), route=route), 12, LIDAR, distort=True))


@pytest.mark.parametrize("angle", [0.0, 1e-9, 1e-4, 1.0, np.pi - 1e-9])
def test_exp_is_the_matrix_exponential_and_log_undoes_it(angle):
    for twist in np.random.default_rng(0).normal(size=(20, 6)):
        twist[3:] *= angle / np.linalg.norm(twist[3:])
        np.testing.assert_allclose(exp(twist), exponential(twist), atol=1e-9)
        np.testing.assert_allclose(log(exp(twist)), twist, atol=1e-6)


def test_deskew_moves_each_point_along_the_screw():
    rng = np.random.default_rng(0)
    points, times = rng.uniform(-20, 20, (50, 3)), rng.uniform(-0.05, 0.05, 50)
    twist = np.array([20, 1, -1, 0.5, -0.4, 2.0])
    moved = deskew(np.c_[points, times], twist)[:, :3]
    for point, time, found in zip(points, times, moved, strict=True):
        np.testing.assert_allclose(found, (exponential(time * twist) @ [*point, 1])[:3], atol=3e-4)


def test_deskewing_removes_the_error_of_a_moving_sweep():
    scans = street_drive(distort=True)
    straight, bent = feed(Odometry(), scans), feed(Odometry(deskew=False), scans)
    assert_follows(straight, scans)
    assert errors(straight, scans)[-1, 1] < errors(bent, scans)[-1, 1] / 3
    assert all(s.deskewed for s in straight[1:]) and not any(s.deskewed for s in bent)


def test_the_pose_is_that_at_the_stamp_also_when_it_marks_the_end_of_the_sweep():
    scans = turning(lambda x: 60 * x + 20 * x * x)
    at_end = [
        replace(scan, stamp=after.stamp, times=scan.times - 0.1, pose=after.pose)
        for scan, after in pairwise(scans)
    ]
    assert_follows(feed(Odometry(), at_end), at_end, degrees=0.7)


@pytest.mark.parametrize("start", [0.4, 0.45], ids=["between sweeps", "within a sweep"])
def test_a_turn_that_starts_and_stops_at_once_is_followed(start):
    scans = turning(lambda x: 150 * np.clip(x - start, 0, 0.4))
    steps = feed(Odometry(), scans)
    assert_follows(steps, scans, degrees=1.0)


def test_a_turn_between_two_sweeps_does_not_bend_the_later_ones():
    scans = turning(lambda x: 70.0 * (x > 0.49999))
    assert_follows(feed(Odometry(), scans), scans, degrees=1.0)


def test_constant_times_are_no_times():
    scans = street_drive()[:3]
    steps = feed(Odometry(), [replace(s, times=np.full(len(s.points), 0.05)) for s in scans])
    assert not any(step.deskewed for step in steps)
    np.testing.assert_array_equal(steps[-1].pose, feed(Odometry(), scans)[-1].pose)


def test_a_missing_return_is_not_deskewed_into_a_point_near_the_sensor():
    odometry = Odometry()
    for scan in street_drive(distort=True)[:5]:
        points = scan.points.copy()
        points[::5] = 0.0
        assert odometry.add(points, scan.stamp, scan.times).deskewed
        ranges = np.linalg.norm(odometry.latest.belief.view.points[:, :3], axis=1)
        assert ranges.min() > np.linalg.norm(scan.points, axis=1).min() - 1.0 > 1.0


def test_points_without_a_return_or_a_time_do_no_harm():
    scans = []
    for scan in street_drive(distort=True)[:5]:
        points, times = scan.points.copy(), scan.times.copy()
        points[::5], points[1::50], times[::10] = 0.0, np.nan, np.nan
        scans.append(replace(scan, points=points, times=times))
    assert_follows(feed(Odometry(), scans), scans)
