import numpy as np
import pytest
from dds_support import (
    T_BASE_LIDAR,
    ask,
    assert_near,
    at,
    call,
    fault,
    heard,
    logged,
    matrix,
    publish_extrinsics,
    scan_message,
    scans,
    set_parameters,
    stamps,
    told,
    truth,
    with_stamp,
)
from nav_msgs.msg import Odometry, Path
from rclpy.serialization import serialize_message
from std_msgs.msg import Header
from std_srvs.srv import Trigger

import fracgm_ros
from demo.probe import cloud_message, running_node
from fracgm_ros.geometry import invert
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import room


@pytest.fixture(scope="module")
def shared_probe(ros):
    with running_node("/robot", mode="sequential", path_length=3, lost_after=2) as probe:
        probe.odometry = probe.listen(Odometry, "fracgm/odometry")
        probe.paths = probe.listen(Path, "fracgm/path")
        probe.connect()
        yield probe


@pytest.fixture
def probe(shared_probe):
    set_parameters(shared_probe, base_frame="")
    assert call(shared_probe, Trigger, "reset").success
    return shared_probe


@pytest.fixture
def start():
    """The stamp of a drive's first scan."""
    return 100 * next(stamps)


def step(probe, start, index):
    return ask(probe, source=scan_message(index, start + 0.1 * index))


def velocity(odometry):
    linear = odometry.twist.twist.linear
    return np.array([linear.x, linear.y, linear.z])


def test_a_drive_gives_tf_odometry_and_a_bounded_path(probe, start):
    poses = [step(probe, start, index) for index in range(6)]
    for index, pose in enumerate(poses):
        assert_near(pose, truth(index))
    transform, odometry = (heard(probe, m, start + 0.5) for m in (probe.transforms, probe.odometry))
    for message in transform, odometry:
        assert (message.header.frame_id, message.child_frame_id) == ("odom_fracgm", "lidar")
    assert odometry.pose.pose == poses[-1].pose
    np.testing.assert_allclose(velocity(odometry), 10 * truth(5, 4)[:3, 3], atol=0.7)
    for covariance in odometry.pose.covariance, odometry.twist.covariance:
        assert 0 < np.reshape(covariance, (6, 6)).diagonal().min() < 1
    assert heard(probe, probe.paths, start + 0.5).poses == poses[-3:]
    logged(probe, "deskewing is off")
    assert probe.process.log.count("deskewing is off") == 1


def test_reset_starts_again(probe, start):
    step(probe, start, 0)
    step(probe, start, 1)
    assert call(probe, Trigger, "reset").success
    assert_near(step(probe, start, 3), np.eye(4))
    assert len(heard(probe, probe.paths, start + 0.3).poses) == 1
    assert_near(step(probe, start, 5), truth(5, 3))


def test_a_repeated_or_late_stamp_is_skipped_and_a_jump_back_resets(probe, start):
    step(probe, start, 0)
    step(probe, start, 2)
    for stamp in start + 0.2, start + 0.1:
        fault(probe, "skipped", source=scan_message(1, stamp))
    assert_near(step(probe, start, 3), truth(3))
    assert len(with_stamp(probe.poses, start + 0.2)) == 1
    assert not with_stamp(probe.poses, start + 0.1)

    assert_near(step(probe, start - 50, 1), np.eye(4))
    assert len(heard(probe, probe.paths, start - 49.9).poses) == 1
    logged(probe, "time jumped back")


def test_the_node_says_when_it_is_lost_and_recovers(probe, start):
    step(probe, start, 0)
    step(probe, start, 1)
    for index, verdict in (2, "rejected"), (3, "lost"):
        noise = np.random.default_rng(index).uniform(-20, 20, (5000, 3))
        status = fault(probe, verdict, source=cloud_message(noise, start + 0.1 * index, "lidar"))
    assert status.level == status.ERROR and status.message.startswith("lost")
    assert_near(step(probe, start, 4), truth(4))
    assert not with_stamp(probe.poses, start + 0.2) + with_stamp(probe.poses, start + 0.3)


def test_a_covered_sensor_is_lost_too(probe, start):
    step(probe, start, 0)
    for index in 1, 2:
        nothing = cloud_message(np.full((100, 3), np.nan), start + 0.1 * index, "lidar")
        fault(probe, "refused", source=nothing)
    told(probe, "lost: the last 2 scans", "input")
    assert_near(step(probe, start, 3), truth(3))


def test_per_point_times_reach_the_odometry(probe, start):
    timed, untimed = fracgm_ros.Odometry(), fracgm_ros.Odometry()
    for scan in scans(distort=True)[:5]:
        stamp = start + scan.stamp
        message = cloud_message(np.c_[scan.points, 1e9 * scan.times], stamp, "lidar", "xyzt")
        pose = matrix(ask(probe, source=message))
        deskewed = timed.add(scan.points, stamp, scan.times).pose
        skewed = untimed.add(scan.points, stamp).pose
    assert np.abs(pose - deskewed).max() < 0.1 * np.abs(pose - skewed).max()


def test_livox_messages_are_heard_and_deskewed(ros):
    livox = pytest.importorskip("livox_ros_driver2.msg")
    library = fracgm_ros.Odometry()
    with running_node("/livox", mode="sequential") as probe:
        driver = probe.publisher("source", kind=livox.CustomMsg)
        for scan in drive(room(), 4, Lidar(16, 256), speed=2.0, distort=True):
            stamp, points = 100 + scan.stamp, scan.points.astype(np.float32)
            message = livox.CustomMsg(timebase=round(1e9 * stamp), point_num=len(points))
            message.header = Header(stamp=at(stamp).to_msg(), frame_id="livox_frame")
            message.points = [
                livox.CustomPoint(offset_time=round(1e9 * time), x=x, y=y, z=z, tag=16, line=3)
                for time, (x, y, z) in zip(scan.times, points.tolist(), strict=True)
            ]
            driver.publish(message)
            step = library.add(points, stamp, scan.times)
            pose = matrix(heard(probe, probe.poses, stamp))
        assert step.deskewed
        np.testing.assert_allclose(pose, step.pose, atol=2e-3)
        driver.publish(serialize_message(message)[:1000])
        told(probe, "no valid Livox CustomMsg")


def test_with_a_base_frame_the_track_is_the_bases(probe, start):
    publish_extrinsics(probe, "base_link", "lidar")
    set_parameters(probe, base_frame="base_link")
    for index in range(4):
        expected = T_BASE_LIDAR @ truth(index) @ invert(T_BASE_LIDAR)
        assert_near(step(probe, start, index), expected)
    odometry = heard(probe, probe.odometry, start + 0.3)
    assert odometry.child_frame_id == "base_link"
    last_step = T_BASE_LIDAR @ truth(3, 2) @ invert(T_BASE_LIDAR)
    np.testing.assert_allclose(velocity(odometry), 10 * last_step[:3, 3], atol=1.0)
