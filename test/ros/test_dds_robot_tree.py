"""The node on a robot that has a TF tree, as a tf2 listener beside it sees the result."""

from contextlib import contextmanager

import numpy as np
import pytest
from dds_support import (
    ENDLESS,
    MOTION,
    T_BASE_LIDAR,
    ask,
    assert_near,
    at,
    call,
    fault,
    heard,
    listen_to_tf,
    logged,
    looked_up,
    matches_message,
    matrix,
    publish_edges,
    publish_extrinsics,
    publish_tf,
    scan_message,
    set_parameters,
    stamped,
    told,
    truth,
    with_stamp,
)
from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger

from demo.probe import cloud_message, running_node
from fracgm_ros.geometry import invert, rigid
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import corridor

# The node waits for a late transform for as long as a busy machine may take to send it.
PATIENT = {"transform_timeout": 60}


@contextmanager
def robot(name, *arguments, extrinsics=True, **parameters):
    with running_node(f"/{name}", *arguments, **parameters) as probe:
        listen_to_tf(probe)
        if extrinsics:
            publish_extrinsics(probe, "base_link", "lidar")
            looked_up(probe, "base_link", "lidar", 1.0)
        yield probe


def wheels(stamp):
    return rigid(None, (stamp % 100, 0, 0))


def drive_wheels(probe, *stamps):
    publish_edges(probe, [stamped(stamp, wheels(stamp), "odom", "base_link") for stamp in stamps])


def matches(stamp):
    return matches_message(stamp, "lidar")


def noise(stamp):
    rows = np.random.default_rng(0).uniform(-5, 5, (200, 6))
    return cloud_message(rows, stamp, "lidar", [f.name for f in matches(stamp).fields])


@pytest.mark.parametrize("is_late", [False, True])
def test_the_sensor_keeps_its_static_parent(ros, is_late):
    with robot("static", mode="sequential", extrinsics=not is_late, **PATIENT) as probe:
        ask(probe, source=scan_message(0, 100.0))
        if is_late:
            publish_extrinsics(probe, "base_link", "lidar")
        set_parameters(probe, transform_timeout=0.25)
        assert_near(ask(probe, source=scan_message(1, 100.1)), truth(1))
        assert_near(looked_up(probe, "odom_fracgm", "lidar", 100.1), truth(1))
        ask(probe, source=scan_message(2, 100.2))  # By now the node has heard its own edge.
        assert_near(looked_up(probe, "odom_fracgm", "lidar", 100.2), truth(2))
        heard(probe, probe.transforms, 100.2)
        assert {each.child_frame_id for each in probe.transforms} == {"base_link"}
        assert_near(looked_up(probe, "base_link", "lidar", 100.2), T_BASE_LIDAR)


def test_a_calibration_is_checked_beside_the_tree(ros):
    with robot("calibration", mode="correspondences", parent_frame="base_link") as probe:
        ask(probe, correspondences=matches(100.0))
        transform = probe.wait(lambda: probe.transforms, "TF")[0]
        assert transform.child_frame_id == "lidar_fracgm"
        assert_near(transform, MOTION)
        offset = probe.wait(lambda: probe.figure("offset_from_tf"), "the offset")
        expected = np.linalg.norm((MOTION - T_BASE_LIDAR)[:3, 3])
        assert float(offset) == pytest.approx(expected, abs=0.01)


def test_a_setting_that_forces_a_second_parent_withholds_tf(ros):
    with robot("forced", mode="correspondences", child_frame="lidar") as probe:
        assert_near(ask(probe, correspondences=matches(100.0)), MOTION)
        assert not probe.transforms
        assert "change child_frame" in told(probe, "no second parent").message
        assert not probe.transforms


def test_a_pose_waits_for_its_transform_and_takes_no_stale_one(ros):
    with robot("stale", mode="correspondences", base_frame="odom", **PATIENT) as probe:
        drive_wheels(probe, 100.0, 100.9)
        probe.deliver(probe.publisher("correspondences"), matches(101.0))
        drive_wheels(probe, 101.1)
        pose = probe.wait(lambda: with_stamp(probe.poses, 101.0), "the pose")[0]
        expected = MOTION @ invert(wheels(101.0) @ T_BASE_LIDAR)
        np.testing.assert_allclose(matrix(pose), expected, atol=1e-3)

        set_parameters(probe, transform_timeout=0.25)
        probe.send(correspondences=matches(105.0))  # The wheels have stalled.
        probe.wait(lambda: probe.count("accepted") + probe.count("rejected") == 2, "the verdict")
        assert not with_stamp(probe.poses, 105.0)


def test_only_the_correction_waits_for_late_wheels(ros):
    with robot("late", mode="correspondences", parent_frame="map") as probe:
        drive_wheels(probe, 99.9, 100.0)
        ask(probe, correspondences=matches(100.0))
        looked_up(probe, "map", "odom", 100.5)
        set_parameters(probe, **PATIENT)
        for stamp in 100.1, 100.2:
            ask(probe, correspondences=matches(stamp))
        drive_wheels(probe, 100.3)
        for stamp in 100.1, 100.2:  # Had the poses waited for the time-out, these would be missing.
            expected = MOTION @ invert(wheels(stamp) @ T_BASE_LIDAR)
            correction = matrix(heard(probe, probe.transforms, stamp + 0.5))
            np.testing.assert_allclose(correction, expected, atol=1e-3)


def test_a_looping_bag_does_not_meet_the_last_rounds_transforms(ros):
    with robot("loop", mode="correspondences", base_frame="odom", **PATIENT) as probe:
        drive_wheels(probe, 129.9, 130.1)
        ask(probe, correspondences=matches(130.0))
        drive_wheels(probe, 100.9)
        probe.deliver(probe.publisher("correspondences"), matches(101.0))
        drive_wheels(probe, 101.0, 101.1)
        pose = probe.wait(lambda: with_stamp(probe.poses, 101.0), "the pose")[0]
        assert_near(pose, MOTION @ invert(wheels(101.0) @ T_BASE_LIDAR))


def test_a_correction_is_dated_ahead_and_outlasts_rejections(ros):
    with robot("correction", mode="correspondences", parent_frame="map") as probe:
        drive_wheels(probe, *np.arange(99.9, 103, 0.1))
        ask(probe, correspondences=matches(100.0))
        expected = MOTION @ invert(wheels(100.0) @ T_BASE_LIDAR)
        probe.wait(lambda: [t for t in probe.transforms if t.header.frame_id == "map"], "TF")
        assert {t.child_frame_id for t in probe.transforms} == {"base_link", "odom"}
        assert_near(looked_up(probe, "map", "odom", 100.4), expected)
        fault(probe, "rejected", correspondences=noise(102.0))
        assert_near(looked_up(probe, "map", "base_link", 102.4), expected @ wheels(102.4))


def test_a_correction_outlasts_a_slow_step(ros):
    with robot("slow", mode="correspondences", parent_frame="map", noise_bound=0.1) as probe:
        drive_wheels(probe, *np.arange(99.9, 104, 0.1))
        ask(probe, correspondences=matches(100.0))
        expected = matrix(looked_up(probe, "map", "odom", 100.4))
        set_parameters(probe, **ENDLESS)
        publisher = probe.publisher("correspondences")
        for stamp in 101.0, 102.0, 103.0:  # One runs, and the last takes the second's place.
            probe.deliver(publisher, matches_message(stamp, "lidar", count=200_000, noise=0.02))
        assert_near(looked_up(probe, "map", "odom", 101.4), expected)


def test_a_measured_pose_is_not_repeated(ros):
    with robot("measured", mode="correspondences") as probe:
        ask(probe, correspondences=matches(100.0))
        looked_up(probe, "target", "lidar", 100.0)
        fault(probe, "rejected", correspondences=noise(101.0))
        ask(probe, correspondences=matches(102.0))
        heard(probe, probe.transforms, 102.0)
        assert [each.header.stamp.sec for each in probe.transforms] == [100, 102]


def test_wheels_on_tf_carry_the_pose_along_a_bare_corridor(ros):
    with robot("wheels", mode="sequential", prior_frame="odom", extrinsics=False) as probe:
        for index, x in enumerate([0.0, 0.1, 0.4, 0.5]):
            stamp, pose = 100 + index / 10, rigid(None, (x, 0, 1))
            publish_tf(probe, stamp, pose, "odom", "lidar")
            points = Lidar(columns=512).scan(corridor(), pose, index)
            answer = ask(probe, source=cloud_message(points, stamp, "lidar"))
            assert answer.pose.position.x == pytest.approx(x, abs=0.02)

        set_parameters(probe, **PATIENT)  # As a prior, wheels that are 0.2 s late are waited for.
        pose = rigid(None, (1.0, 0, 1))
        points = Lidar(columns=512).scan(corridor(), pose, 4)
        probe.deliver(probe.publisher("source"), cloud_message(points, 100.5, "lidar"))
        publish_tf(probe, 100.5, pose, "odom", "lidar")
        assert heard(probe, probe.poses, 100.5).pose.position.x == pytest.approx(1.0, abs=0.02)


def test_missing_priors_cost_one_warning_each(ros):
    with robot("missing", mode="sequential", prior_frame="odom") as probe:
        imu = probe.node.create_publisher(Imu, "imu", 10)
        sample = Imu()
        sample.header.frame_id = "imu_without_a_parent"
        for index in range(4):
            sample.header.stamp = at(100 + index / 10).to_msg()
            probe.deliver(imu, sample)
            assert_near(ask(probe, source=scan_message(index, 100 + index / 10)), truth(index))
        assert call(probe, Trigger, "reset").success
        logged(probe, "reset: ")
        log = probe.process.log
        assert log.count("prior from prior_frame") == log.count("not join the IMU's frame") == 1


def test_qos_overrides_are_heeded(ros):
    override = "qos_overrides./qos/fracgm/pose_with_covariance.publisher.reliability:=best_effort"
    with running_node("/qos", "-p", override) as probe:
        topic = "/qos/fracgm/pose_with_covariance"
        (info,) = probe.wait(lambda: probe.node.get_publishers_info_by_topic(topic), topic)
        assert info.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
