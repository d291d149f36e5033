from dataclasses import replace

import numpy as np
import pytest
from odometry_support import EMPTY, assert_follows, feed, street_drive

from fracgm_ros import Odometry


@pytest.mark.parametrize("lateness", [0.0, 0.05, 0.2])
def test_a_repeated_or_late_stamp_is_skipped(lateness):
    odometry, scans = Odometry(lost_after=1), street_drive()[:6]
    steps = feed(odometry, scans[:4])
    for scan in scans[:5]:
        step = odometry.add(scan.points, scans[3].stamp - lateness)
        assert step.skipped and not (step.accepted or step.lost or step.restarted)
        np.testing.assert_array_equal(step.pose, steps[-1].pose)
    assert_follows(steps + feed(odometry, scans[4:]), scans)


@pytest.mark.parametrize("length", [4, 12])
def test_a_looping_recording_restarts_the_track(length):
    odometry, scans = Odometry(), street_drive()[:length]
    once, again = feed(odometry, scans), feed(odometry, scans)
    assert [step.restarted for step in once + again] == [i == length for i in range(2 * length)]
    np.testing.assert_array_equal([s.pose for s in again], [s.pose for s in once])


@pytest.mark.parametrize("stamp", [0.0, 1e12])
def test_the_stamp_of_a_rejected_scan_does_not_count(stamp):
    odometry = Odometry()
    scans = [replace(scan, stamp=scan.stamp + 1.7e9) for scan in street_drive()[:4]]
    steps = feed(odometry, scans[:2])
    assert not odometry.add(EMPTY, stamp).restarted
    assert_follows(steps + feed(odometry, scans[2:]), scans)


@pytest.mark.parametrize("stamp", [0.0, 1.7e9])
def test_scans_are_counted_when_the_stamp_never_changes(stamp):
    scans = [replace(scan, stamp=stamp) for scan in street_drive()[:8]]
    steps = feed(Odometry(), scans)
    assert [step.skipped for step in steps] == [False, True, True] + [False] * 5
    assert "stamp" in steps[1].reason
    assert_follows(steps[:1] + steps[3:], scans[:1] + scans[3:])
    assert not steps[-1].twist.any() and steps[-1].twist_covariance[0, 0] > 1e3


def test_one_message_sent_again_and_again_is_always_skipped():
    steps = feed(Odometry(), street_drive()[:1] * 6)
    assert all(step.skipped for step in steps[1:])


def test_a_very_long_pause_is_bridged():
    scans = street_drive()[:5]
    scans[3:] = [replace(scan, stamp=scan.stamp + 1.7e9) for scan in scans[3:]]
    assert_follows(feed(Odometry(), scans), scans)
