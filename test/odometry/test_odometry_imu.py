"""`add_imu`: better with a right IMU, no worse with a wrong one, and a warning for each fault."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
from odometry_support import EMPTY, assert_follows, errors
from scipy.spatial.transform import Rotation

from fracgm_ros import Localizer, Odometry
from fracgm_ros.geometry import invert, pose_error, rigid, transform_points
from fracgm_ros.simulation.carriers import CARRIERS, Carrier, ImuSetup, sweeps_along
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import corridor, room

LIDAR, SCENE = Lidar(beams=24, columns=240), room()
WALKER = Carrier(0.8, 0.2, (0.05, 0.05, 0.03, 8, 8, 30), (0.3, 0.7))
ROBOT = Carrier(0.5, -0.5, (0, 0, 0, 0, 0, 40), (0.4, 0.8))


@lru_cache
def run(carrier=WALKER, rest=0.2, count=40, lidar=LIDAR):
    path = carrier.path(SCENE, 1, rest)
    return path, sweeps_along(SCENE, path, count, lidar)


@lru_cache
def error_alone():
    return errors(follow(Odometry(), run()[1], np.empty((0, 7))), run()[1]).max(axis=0)


def follow(tracker, scans, rows, lead=0.0, has_force=True):
    """Give the rows in their order: before each scan, those up to `lead` seconds past its end."""
    tracker.warnings, tracker.findings, steps = [], [], []
    tracker.imu.warn, tracker.imu.log = tracker.warnings.append, tracker.findings.append
    waiting = rows.tolist()[::-1]
    for scan in scans:
        while waiting and not waiting[-1][0] > scan.stamp + 0.1 + lead:
            row = waiting.pop()
            tracker.add_imu(row[0], row[1:4], row[4:] if has_force else None)
        steps.append(tracker.add(scan.points, scan.stamp, scan.times))
    return steps


def assert_no_worse_than_alone(steps):
    assert_follows(steps, run()[1], *(error_alone() + np.array([0.05, 0.005])))


@pytest.mark.parametrize(("rest", "has_force"), [(0.2, True), (None, True), (None, False)])
def test_a_swung_sensor_is_deskewed_by_the_path(rest, has_force):
    path, scans = run(CARRIERS["handheld"], rest, 25)
    odometry = Odometry()
    steps = follow(odometry, scans, ImuSetup().record(path, 2.5), has_force=has_force)
    assert_follows(steps, scans, 0.25, 0.03)
    assert not odometry.warnings


@pytest.mark.parametrize("seed", range(4))
def test_any_setup_is_found_and_said_once(seed):
    (path, scans), rng, odometry = run(), np.random.default_rng(seed), Odometry()
    mount = rigid(Rotation.random(random_state=seed).as_matrix(), rng.normal(0, 0.1, 3))
    units = (1, math.pi / 180)[seed % 2], (1, 9.80665)[seed // 2]
    setup = ImuSetup(mount, *units, rng.uniform(-0.2, 0.2), rng.normal(0, 0.02, 3))
    assert_no_worse_than_alone(follow(odometry, scans, setup.record(path, 4), setup.offset))
    found, (said,) = odometry.imu.calibration, odometry.findings
    assert pose_error(rigid(found.rotation), mount)[0] < 2 and not odometry.warnings
    assert found.offset == pytest.approx(setup.offset, abs=0.005)
    assert f"{('rad/s', 'deg/s')[seed % 2]} and {('m/s^2', 'g')[seed // 2]}" in said


def faulty(name, rows):
    late = rows[:, 0] > 3
    if name == "gap":
        return rows[~(late & (rows[:, 0] < 3.4))]
    if name == "silent":
        return rows[~late]
    if name == "unordered":
        return rows.reshape(-1, 2, 7)[:, [1, 0, 0]].reshape(-1, 7)
    if name == "NaN":
        rows[::7, 2], rows[::11, 5], rows[::50, 0] = np.nan, np.inf, np.nan
    elif name == "frozen":
        rows[late, 1:] = rows[late][0, 1:]
    elif name == "spike":
        rows[600, 1] = 30.0
    elif name == "zero":
        rows[late, 1:] = 0.0
    elif name == "shaken":
        rows[late, 4] += 30 * np.sin(9 * rows[late, 0])
    return rows


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("gap", "has gaps"),
        ("silent", "has stopped"),
        ("unordered", "out of order"),
        ("NaN", "NaN"),
        ("frozen", "gyro has contradicted"),
        ("spike", "gyro has contradicted"),
        ("zero", "gyro has contradicted"),
        ("shaken", "accelerometer contradicts"),
    ],
)
def test_a_fault_costs_a_warning(fault, words):
    (path, scans), odometry = run(), Odometry()
    assert_no_worse_than_alone(follow(odometry, scans, faulty(fault, ImuSetup().record(path, 4))))
    assert any(words in warning for warning in odometry.warnings), odometry.warnings
    assert len(set(odometry.warnings)) == len(odometry.warnings)


def test_a_saturated_gyro_costs_a_warning():
    (path, scans), odometry = run(), Odometry()
    rows = ImuSetup(gyro_unit=math.pi / 180).record(path, 4)
    rows[:, 1:4] = rows[:, 1:4].clip(-45, 45)
    assert_no_worse_than_alone(follow(odometry, scans, rows))
    assert any("saturated" in warning for warning in odometry.warnings)


def test_a_mirrored_gyro_is_no_worse_than_none():
    path, scans = run()
    rows = ImuSetup().record(path, 4) * (1, 1, 1, -1, 1, 1, 1)
    assert_no_worse_than_alone(follow(Odometry(), scans, rows))


def test_a_vibrating_imu_is_no_worse_than_none():
    path, scans = run()
    rows = ImuSetup().record(path, 4)
    rows[:, 1:] += np.random.default_rng(0).normal(size=(len(rows), 6)) * np.repeat([0.05, 1], 3)
    assert_no_worse_than_alone(follow(Odometry(), scans, rows))


def test_a_tilt_that_no_scan_can_check_is_not_taken_for_acceleration():
    path = WALKER.path(corridor(), 1, 0.2)
    scans = sweeps_along(corridor(), path, 60, LIDAR)
    steps = follow(Odometry(), scans, ImuSetup().record(path, 6))
    assert max(np.linalg.norm(step.estimate[:3, 3]) for step in steps) < 2.0


def test_the_imu_carries_the_estimate_through_a_blind_second():
    path, scans = run()
    blind = [
        replace(s, points=EMPTY, times=None) if 28 <= k < 38 else s for k, s in enumerate(scans)
    ]
    steps = follow(Odometry(), blind, ImuSetup().record(path, 4))
    for step, scan in zip(steps[28:], scans[28:], strict=True):
        degrees, metres = pose_error(step.estimate, invert(scans[0].pose) @ scan.pose)
        assert degrees < 0.5 and metres < 0.1
        assert metres < 3 * math.sqrt(step.estimate_covariance[:3, :3].trace())
    assert steps[-1].accepted


@pytest.mark.parametrize("offset", [0.0, -0.1])
def test_a_2d_robot_with_a_biased_gyro_upside_down(offset):
    """With the offset, the scanner stamps the end of its sweep."""
    path, scans = run(ROBOT, lidar=Lidar(beams=1, columns=360, elevation_deg=(0, 0)))
    setup = ImuSetup(np.diag([1.0, -1, -1, 1]), offset=offset, gyro_bias=np.radians([0, 0, 2]))
    odometry = Odometry()
    steps = follow(odometry, scans, setup.record(path, 4))
    assert_follows(steps, scans, 1.0, 0.05)
    assert odometry.imu.is_trusted and all(step.pose[2, 3] == 0 for step in steps)
    assert odometry.imu.calibration.offset == pytest.approx(offset, abs=0.01)


def test_the_localizer_takes_an_imu_and_keeps_it_across_a_reset():
    path, scans = run(CARRIERS["handheld"], None, 25)
    views = [transform_points(s.pose, Lidar(columns=512).scan(SCENE, s.pose)) for s in scans[::4]]
    localizer = Localizer(np.vstack(views))
    localizer.reset(scans[0].pose)
    steps = follow(localizer, scans, ImuSetup().record(path, 2.5))
    for step, scan in zip(steps[2:], scans[2:], strict=True):
        assert step.accepted
        np.testing.assert_array_less(pose_error(step.pose, scan.pose), (0.3, 0.04))
    localizer.reset()
    assert localizer.imu.is_trusted


@pytest.mark.parametrize(
    "sample", [("now", (0, 0, 0)), (0.0, (0, 0)), (0.0, "xyz"), (0.0, (0, 0, 0), np.zeros((3, 1)))]
)
def test_an_argument_of_the_wrong_type_is_refused(sample):
    with pytest.raises(ValueError, match="must be"):
        Odometry().add_imu(*sample)


def in_batches(rows, size):
    """Return the rows, each stamped when the last of its batch was taken."""
    rows[:, 0] = rows[size - 1 :: size, 0].repeat(size)
    return rows


@pytest.mark.parametrize("size", [4, 8, 20])
def test_an_imu_that_is_stamped_in_batches_is_used(size):
    path, scans = run(CARRIERS["handheld"], 0.2, 25)
    odometry, rows = Odometry(), in_batches(ImuSetup().record(path, 3)[:760], size)
    assert_follows(follow(odometry, scans, rows, lead=0.1 * (size > 8)), scans, 0.25, 0.03)
    (warning,) = odometry.warnings
    assert "times are restored" in warning and odometry.imu.is_trusted


def unusable(name, rows):
    """Return the rows, and the seconds after a sweep's end up to which they are given."""
    shift = {"ahead": 1000.0, "a second ahead": 1.0, "behind": -1000.0}.get(name, 0.0)
    rows[:, 0] += shift
    if name == "slow":
        rows = rows[::40]
    elif name == "gaps":
        rows = rows[np.arange(len(rows)) % 20 < 10]
    elif name == "stopped":
        rows = rows[rows[:, 0] < 0.1]
    elif name in ("zero", "NaN"):
        rows[:, 1:4] = 0.0 if name == "zero" else np.nan
    return rows, {"late": -0.08, "gaps": 0.1}.get(name, shift)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("slow", "too slow"),
        ("gaps", "it has gaps"),
        ("ahead", "far ahead"),
        ("a second ahead", "far ahead"),
        ("behind", "far behind"),
        ("late", "it is late"),
        ("stopped", "it is late or has stopped"),
        ("zero", "does not agree"),
        ("NaN", "no valid angular velocity"),
    ],
)
def test_an_imu_without_weight_is_told_why(fault, words):
    (path, scans), odometry = run(count=50), Odometry()
    follow(odometry, scans, *unusable(fault, ImuSetup().record(path, 5)))
    (warning,) = (each for each in odometry.warnings if "is unused: " in each)
    assert words in warning and words in odometry.imu.why_unused


def test_an_imu_at_rest_waits_for_a_turn_and_says_so():
    (path, scans), odometry = run(rest=100.0), Odometry()
    follow(odometry, scans, ImuSetup(gyro_bias=np.radians([1, -2, 4])).record(path, 4))
    (finding,) = odometry.findings
    assert "no turn yet" in finding and not odometry.warnings
