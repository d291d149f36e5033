from dataclasses import replace

import pytest
from odometry_support import assert_follows, feed

from benchmarks.odometry import sequences
from fracgm_ros import Odometry
from fracgm_ros.geometry import invert, pose_error


@pytest.mark.parametrize(
    ("name", "stride"),
    [("kitti_00", 1), ("kitti_00", 9), ("kitti_drive", 1), ("kitti_drive", 6), ("hall", 1)],
)
def test_no_step_is_rejected_or_wrong(data, name, stride):
    assert_right_steps((sequences.hall() if name == "hall" else sequences.real(name))[::stride])


def test_the_hall_does_not_slide_when_its_stamps_hide_the_gaps(data):
    for order in (1, -1):
        scans = sequences.hall()[::order]
        assert_right_steps([replace(scan, stamp=i / 10) for i, scan in enumerate(scans)])


def test_a_rotation_that_few_points_show_is_measured_rather_than_taken_to_be_none(data):
    scans = sequences.real("cabinet")[:20]  # plain faces, up to 17 degrees apart
    assert_follows(feed(Odometry(), scans), scans, degrees=5.0, metres=0.3)


def assert_right_steps(scans):
    steps = feed(Odometry(), scans)
    assert [step.reason for step in steps if not step.accepted] == []
    for i in range(1, len(scans)):
        found, truth = (invert(chain[i - 1].pose) @ chain[i].pose for chain in (steps, scans))
        angle, distance = pose_error(found, truth)
        assert angle < 5 and distance < 0.3


def test_a_sparse_lidar_that_turns_before_its_second_scan_is_followed(data):
    scans = sequences.real("nclt")[:12]
    assert_follows(feed(Odometry(), scans), scans, degrees=3.0, metres=0.3)
