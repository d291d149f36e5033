"""With ``mode:=map``, map -> odom as Nav2's tf2 listeners see it: no break, and no wrong value."""

from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
from dds_support import (
    assert_near,
    at,
    call,
    heard,
    listen_to_tf,
    looked_up,
    publish_tf,
)
from nav2_support import laser, mount, move, send_laser, stamp_of
from planar_robot import T_MAP_ODOM, base_at, wheels_at
from rclpy.node import Node
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from demo.probe import running_node
from fracgm_ros.geometry import invert
from fracgm_ros.io.pointcloud2 import stamp_seconds

pytestmark = pytest.mark.usefixtures("ros")

BASE = "base_footprint"


@contextmanager
def mapping(name, **parameters):
    with running_node(f"/{name}", mode="map", base_frame=BASE, **parameters) as probe:
        listen_to_tf(probe)
        yield probe
    assert "internal error" not in probe.process.log


def corrections(probe):
    return [each for each in probe.transforms if each.header.frame_id == "map"]


def accept(probe, index):
    send_laser(probe, "source", laser(index))
    heard(probe, probe.poses, stamp_of(index))


def fail(probe, message):
    """Send a scan that gives no pose, and wait for its verdict."""

    def faults():
        return sum(map(probe.count, ("rejected", "lost", "refused")))

    before = faults()
    send_laser(probe, "source", message)
    probe.wait(lambda: faults() > before, "the verdict")


def unreadable(index):
    return laser(index, half_view=-1)


def too_narrow(index):
    return laser(index, half_view=0.01)


def restamped(message, stamp):
    message.header.stamp = at(stamp).to_msg()
    return message


def assert_found(probe, index, origin=0):
    """The robot is where it should be, in a map that began at the scan `origin`."""
    expected = invert(base_at(origin)) @ base_at(index)
    assert_near(looked_up(probe, "map", BASE, stamp_of(index)), expected)


def drive(probe, indices, origin=0):
    """Move without a scan; the robot must be found at once after each step."""
    for index in indices:
        move(probe, index)
        assert_found(probe, index, origin)


def assert_in_order(probe):
    """tf2 sorts by stamp, so a new value dated before an old one would alternate with it."""
    assert {each.child_frame_id for each in corrections(probe)} == {"odom"}
    assert all(a < b for a, b in pairwise(map(stamp_seconds, corrections(probe))))


def test_slow_scans_a_lost_track_and_a_stamp_far_ahead():
    with mapping("slow", prior_frame="odom", lost_after=2) as probe:
        mount(probe)
        move(probe, 0)
        for index in 0, 8:  # The tolerance is 5 steps.
            accept(probe, index)
            drive(probe, range(index + 1, index + 9))
        for index in 16, 24:
            fail(probe, too_narrow(index))
            drive(probe, range(index + 1, index + 9))
        assert probe.count("lost")
        fail(probe, restamped(unreadable(32), 5000))
        drive(probe, range(33, 41))
        assert_found(probe, 0)
        assert_in_order(probe)


def test_a_reset_keeps_the_correction_and_a_silent_scanner_ends_it():
    with mapping("reset") as probe:
        mount(probe)
        for index in range(3):
            move(probe, index)
            accept(probe, index)
        assert_found(probe, 2)
        assert call(probe, Trigger, "reset").success
        for index in range(3, 10):
            move(probe, index)
            fail(probe, unreadable(index))
            assert_found(probe, index)
        move(probe, 10)
        accept(probe, 10)
        drive(probe, [15], origin=10)

        move(probe, 40)  # Nav2 must stop a robot whose scanner has.
        accept(probe, 40)
        heard(probe, probe.transforms, stamp_of(45))
        stamps = np.array([stamp_seconds(each) for each in corrections(probe)])
        assert not ((stamp_of(15.01) < stamps) & (stamps < stamp_of(39.99))).any()
        assert_in_order(probe)

        # A looping bag: what was dated ahead must not hold the new stamps back.
        for index in 0, 1:  # The first may pass for one bad stamp.
            send_laser(probe, "source", restamped(laser(index), 50 + index / 10))
            publish_tf(probe, 50 + index / 10, wheels_at(index), "odom", BASE)
        assert heard(probe, probe.transforms, 50.6).child_frame_id == "odom"


@pytest.mark.parametrize("bad", [unreadable, too_narrow])
def test_the_first_scan_is_not_accepted_and_comes_before_the_mount(bad):
    with mapping("unusable") as probe:
        move(probe, 0)
        fail(probe, bad(0))
        mount(probe)
        assert_found(probe, 0)
        drive(probe, range(1, 9))
        accept(probe, 8)
        move(probe, 14)
        accept(probe, 14)
        move(probe, 19)
        assert_found(probe, 19, origin=8)
        assert_in_order(probe)


def test_the_wheels_begin_after_the_first_scan():
    # For that time-out TF is held back at the start, unless the tree shows odometry.
    with mapping("wheels", transform_timeout=60) as probe:
        mount(probe)
        for index in 0, 1:
            accept(probe, index)
        # The robot moves, so this must not serve for the scans before it.
        publish_tf(probe, stamp_of(2.4), wheels_at(2.4), "odom", BASE)
        for index in 3, 4:
            move(probe, index)
            accept(probe, index)
        assert corrections(probe)
        assert_found(probe, 4)
        for edge in *corrections(probe), looked_up(probe, "map", "odom", stamp_of(0)):
            assert_near(edge, invert(base_at(0)) @ T_MAP_ODOM)
        assert_in_order(probe)


def test_odometry_on_the_shared_tf_may_be_another_robots():
    driver = Node("driver", namespace="/second")  # It has not published yet.
    driver.create_publisher(TFMessage, "tf", 1)
    with mapping("second", transform_timeout=60) as probe:
        mount(probe)
        for index in range(3):
            move(probe, index)
            accept(probe, index)
        assert not corrections(probe)
    driver.destroy_node()
