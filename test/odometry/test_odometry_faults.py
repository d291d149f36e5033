from dataclasses import replace

import numpy as np
import pytest
from odometry_support import EMPTY, assert_follows, feed, noise, room_drive, street_drive

from fracgm_ros import Odometry


def laser_scan(height=0.0):
    angles = np.linspace(-2.3, 2.3, 1081)
    ranges = 3 / np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles)))
    return np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), 0 * angles + height])


UNUSABLE = {
    "empty": (EMPTY, "empty"),
    "no returns": (np.zeros((500, 3)), "too few points"),
    "not a number": (np.full((500, 3), np.nan), "too few points"),
    "radar": (noise()[:12], "too few points"),
    "one point repeated": (np.ones((500, 3)), "coincide"),
    "raised 2D scanner": (laser_scan(0.4), "2D scanner"),
    "noise": (noise(), "no surfaces"),
}


@pytest.mark.parametrize("name", UNUSABLE)
def test_an_unusable_first_scan_does_not_become_the_reference(name):
    odometry, (points, cause) = Odometry(), UNUSABLE[name]
    step = odometry.add(points, -0.1)
    assert not step.accepted and cause in step.reason and "the source" not in step.reason
    assert_follows(feed(odometry, street_drive()[:3]), street_drive()[:3])


@pytest.mark.parametrize("name", [*UNUSABLE, "another place", "2D scanner"])
def test_a_rejected_scan_leaves_no_trace(name):
    foreign = {"another place": room_drive()[0].points, "2D scanner": laser_scan()}
    points = UNUSABLE[name][0] if name in UNUSABLE else foreign[name]
    scans, disturbed = street_drive()[:5], Odometry()
    before = feed(disturbed, scans[:3])[-1]
    step = disturbed.add(points, 0.25)
    assert not step.accepted and not step.lost and not step.registration.accepted
    np.testing.assert_array_equal(step.pose, before.pose)
    after, undisturbed = feed(disturbed, scans[3:])[-1], feed(Odometry(), scans)[-1]
    np.testing.assert_array_equal(after.pose, undisturbed.pose)


@pytest.mark.parametrize("index", [0, 2])
def test_a_fragment_of_a_sweep_does_no_harm(index):
    scans = [street_drive()[i] for i in (0, 1, 2, 9, 10)]
    scans[index] = replace(scans[index], points=scans[index].points[:4000])
    assert_follows(feed(Odometry(), scans), scans, metres=0.1)


def test_it_is_lost_after_a_run_of_rejections_and_finds_its_old_track():
    odometry, scans = Odometry(lost_after=3), street_drive()
    steps = feed(odometry, scans[:3])
    blind = [odometry.add(EMPTY, scan.stamp) for scan in scans[3:10]]
    assert [step.lost for step in blind] == [False] * 2 + [True] * 5
    steps += feed(odometry, scans[10:12])
    assert_follows(steps, scans[:3] + scans[10:12])
    assert not steps[3].lost


def test_it_recovers_in_a_new_place_without_a_jump():
    odometry = Odometry(lost_after=2)
    before = feed(odometry, street_drive()[:3])[-1]
    scans = [replace(scan, stamp=scan.stamp + 1) for scan in room_drive()[:5]]
    steps = feed(odometry, scans)
    assert [(s.accepted, s.lost) for s in steps[:3]] == [(0, 0), (0, 1), (1, 0)]
    assert "recovered" in steps[2].reason and not steps[2].restarted
    assert steps[2].covariance[0, 0] > 1e3
    onward = [replace(step, pose=np.linalg.inv(before.pose) @ step.pose) for step in steps[1:]]
    assert_follows([replace(onward[0], accepted=True), *onward[1:]], scans[1:])


def test_repeated_noise_is_no_place_to_recover_in():
    odometry = Odometry(lost_after=1)
    feed(odometry, street_drive()[:2])
    assert all(odometry.add(noise(), 1 + index / 10).lost for index in range(3))


def test_reset_starts_again():
    odometry = Odometry()
    feed(odometry, street_drive()[:3])
    odometry.reset()
    assert_follows(feed(odometry, room_drive()[:3]), room_drive()[:3])


def test_the_callers_arrays_are_neither_changed_nor_kept():
    odometry, scans, steps = Odometry(), street_drive(distort=True)[:4], []
    for scan in scans:
        points, times = scan.points.copy(), scan.times.copy()
        step = odometry.add(points, scan.stamp, times)
        np.testing.assert_array_equal(points, scan.points)
        np.testing.assert_array_equal(times, scan.times)
        steps.append(replace(step, pose=step.pose.copy()))
        for array in (points, times, step.pose, step.twist, step.covariance):
            array[:] = np.nan
    assert_follows(steps, scans)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((5, 1)), 0.0), r"points .* \(5, 1\)"),
        (("cloud", 0.0), "points"),
        ((EMPTY, np.nan), "stamp .* nan"),
        ((EMPTY, None), "stamp .* None"),
        ((EMPTY, "1"), "stamp .* '1'"),
        ((np.ones((5, 3)), 0.0, np.zeros(4)), r"times .* \(4,\)"),
        ((np.ones((2, 3)), 0.0, [0, 10**8]), r"times must be seconds .* 1e\+08"),
    ],
)
def test_a_wrong_argument_is_quoted(arguments, message):
    with pytest.raises(ValueError, match=message):
        Odometry().add(*arguments)


@pytest.mark.parametrize("settings", [{"voxel_size": -1}, {"reference": "map"}, {"voxel": 1}])
def test_a_wrong_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Odometry(**settings)
