import numpy as np
import pytest
from odometry_support import assert_follows, errors, pose_at, scans_from, searched, street_drive

from fracgm_ros import Odometry
from fracgm_ros.simulation.scenes import corridor, room

ELSEWHERE = pose_at(40, -7, 3, yaw_deg=70)


def feed_with(scans, name, values):
    odometry = Odometry()
    return [
        odometry.add(s.points, s.stamp, **{name: v}) for s, v in zip(scans, values, strict=True)
    ]


def test_wheels_carry_a_robot_that_changes_speed_in_a_bare_corridor():
    distances = np.cumsum(0.1 + 0.1 * np.sin(np.arange(30) / 3))
    scans = scans_from(corridor(), [pose_at(x=x) for x in distances])
    steps = feed_with(scans, "prior", [ELSEWHERE @ pose_at(x=1.02 * x) for x in distances])
    assert all(step.accepted for step in steps)
    assert errors(steps, scans)[-1, 1] < 0.02 * (distances[-1] - distances[0]) + 0.01


@pytest.mark.parametrize("fault", ["slip", "jump", "stall", "gaps"])
def test_a_bad_prior_does_not_move_a_pose_that_the_geometry_is_sure_of(fault):
    scans = street_drive()[:12]
    priors = [scan.pose for scan in scans]
    if fault == "slip":
        priors = [T @ pose_at(x=0.5 * i, z=0, yaw_deg=i) for i, T in enumerate(priors)]
    elif fault == "jump":
        priors[6:] = [ELSEWHERE @ T for T in priors[6:]]
    elif fault == "stall":
        priors[4:] = [priors[4]] * 8
    else:
        priors[3::3] = [None] * 3
    assert_follows(feed_with(scans, "prior", priors), scans)


def test_a_prior_that_jumps_in_a_corridor_is_not_followed():
    scans = scans_from(corridor(), [pose_at(x=0.1 * i) for i in range(10)])
    priors = [pose_at(x=0.1 * i + 30 * (i > 5)) for i in range(10)]
    assert errors(feed_with(scans, "prior", priors), scans)[-1, 1] < 0.1


def test_an_orientation_settles_a_turn_in_a_room_that_looks_the_same_both_ways():
    bare = type(room())(room().solids[:6], None, 0.0)
    scans = scans_from(bare, [pose_at(yaw_deg=170 * (i > 2)) for i in range(6)])
    steps = feed_with(scans, "rotation_prior", [(ELSEWHERE @ s.pose)[:3, :3] for s in scans])
    assert_follows(steps, scans)
    assert not searched(steps[3])


@pytest.mark.parametrize("name", ["prior", "rotation_prior"])
def test_a_wrong_prior_is_named(name):
    with pytest.raises(ValueError, match=f"^{name} must be a"):
        Odometry().add(street_drive()[0].points, 0.0, **{name: np.ones((3, 3))})
