"""`register_node` among other nodes: namespaces, several scanners, restarts, robot_localization."""

import numpy as np
import pytest
import yaml
from dds_support import (
    assert_near,
    heard,
    logged,
    matches_message,
    publish_extrinsics,
    publish_tf,
    with_stamp,
)
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav2_support import initial_pose, laser, mount, move, send_laser, serve_map, stamp_of
from nav_msgs.msg import Odometry
from planar_robot import FRONT, REAR, T_MAP_ODOM, base_at, planar, wheels_at
from tf2_msgs.msg import TFMessage

from demo.node_process import PROFILE, Process, node_command
from demo.probe import Probe, running_node
from fracgm_ros.geometry import pose_error
from fracgm_ros.io.trajectories import read_trajectory

pytestmark = pytest.mark.usefixtures("ros")

ROBOT = {"mode": "localize", "base_frame": "base_footprint", "prior_frame": "odom"}


def give(probe, topic, pose):
    probe.deliver(probe.publisher(topic, kind=PoseWithCovarianceStamped), initial_pose(pose))


def test_a_robot_of_a_nav2_fleet_with_two_scanners_and_a_restart(tmp_path):
    parameters = {**ROBOT, "extra_sources": "[rear_scan]", "pose_file": tmp_path / "pose.txt"}
    with running_node("/tb2", **parameters) as probe:
        tf = probe.listen(TFMessage, "tf")
        probe.connect()
        serve_map(probe, "target")
        mount(probe, pose=planar(9, 9, 2))  # Another robot's, on the shared topic.
        mount(probe, topic="tf_static")
        mount(probe, "rear", REAR, topic="tf_static")
        give(probe, "initialpose", base_at(0))
        give(probe, "/initialpose", planar(50, 50, 0))
        for index in range(4):
            move(probe, index, "tf")
            send_laser(probe, "source", laser(index, half_view=2.0))
            send_laser(probe, "rear_scan", laser(index, "rear", REAR, 2.0))
            pose = heard(probe, probe.poses, stamp_of(index))
        assert_near(pose, base_at(3))
        edges = probe.wait(
            lambda: [t for m in tf for t in m.transforms if t.header.frame_id == "map"], "TF"
        )
        assert_near(edges[-1], T_MAP_ODOM)
        assert not probe.transforms and probe.process.log.count("around the initial pose") == 1
    turn, shift = pose_error(read_trajectory(tmp_path / "pose.txt")[1][0], base_at(3))
    assert turn < 2 and shift < 0.1

    with running_node("/tb2", **parameters) as probe:
        logged(probe, "the last pose was read")
        serve_map(probe, "target")
        mount(probe)
        move(probe, 3)
        send_laser(probe, "source", laser(3))
        assert_near(heard(probe, probe.poses, stamp_of(3)), base_at(3))


def test_two_nodes_in_one_namespace_stay_on_the_shared_tf():
    second = {"mode": "correspondences", "parent_frame": "other", "child_frame": "copy"}
    with (
        Process(node_command("/two", "-r", "__node:=second", **second)) as process,
        running_node("/two", mode="correspondences") as probe,
    ):
        watcher = Probe(process, "/two", "second")
        watcher.connect()
        publisher = watcher.publisher("correspondences")
        watcher.wait(lambda: publisher.get_subscription_count() == 2, "both nodes")
        for stamp in 100.0, 101.0, 102.0:
            watcher.deliver(publisher, matches_message(stamp))
            probe.wait(lambda s=stamp: len(with_stamp(probe.transforms, s)) == 2, "both edges")
        watcher.close()


def settings_of(name):
    """Return a shipped file's path, and what it tells robot_localization."""
    path = PROFILE.with_name(name)
    return str(path), yaml.safe_load(path.read_text())["ekf_filter_node"]["ros__parameters"]


def assert_fusable(covariance, config):
    """robot_localization takes the rows that its 15 switches select."""
    used = np.flatnonzero(config)
    assert len(used) and np.linalg.eigvalsh(np.reshape(covariance, (6, 6))[used][:, used])[0] > 0


def assert_only_on_tf(probe, count):
    """Only the test's `count` edges are on TF, also once the node's first second is over."""
    reports = len(probe.statuses["input"])
    probe.wait(lambda: len(probe.statuses["input"]) > reports + 2, "three reports")
    assert len(probe.transforms) == count


def test_a_pose_for_robot_localization_adds_nothing_to_tf():
    file, ekf = settings_of("robot_localization_map.yaml")
    base, odom = ekf["base_link_frame"], ekf["odom_frame"]
    with running_node("/", "--params-file", file) as probe:
        poses = probe.listen(PoseWithCovarianceStamped, ekf["pose0"])
        probe.connect()
        serve_map(probe, "target")
        publish_extrinsics(probe, base, "front", FRONT)
        give(probe, "/initialpose", base_at(0))
        for index in range(3):
            publish_tf(probe, stamp_of(index), wheels_at(index), odom, base)
            publish_tf(probe, stamp_of(index), np.eye(4), ekf["map_frame"], odom)
            send_laser(probe, "source", laser(index))
            pose = heard(probe, poses, stamp_of(index))
        assert pose.header.frame_id == ekf["world_frame"]
        assert_near(pose.pose, base_at(2))
        assert_fusable(pose.pose.covariance, ekf["pose0_config"])
        assert_only_on_tf(probe, 6)


def test_a_twist_for_robot_localization_adds_nothing_to_tf():
    file, ekf = settings_of("robot_localization_odom.yaml")
    base, odom = ekf["base_link_frame"], ekf["odom_frame"]
    with running_node("/", "--params-file", file) as probe:
        heard_odometry = probe.listen(Odometry, ekf["odom0"])
        probe.connect()
        publish_extrinsics(probe, base, "front", FRONT)
        for index in range(4):
            publish_tf(probe, stamp_of(index), wheels_at(index), odom, base)
            send_laser(probe, "source", laser(index))
            odometry = heard(probe, heard_odometry, stamp_of(index))
        assert odometry.child_frame_id == base and not any(ekf["odom0_config"][:6])
        assert odometry.twist.twist.linear.x == pytest.approx(0.8, abs=0.15)
        assert_fusable(odometry.twist.covariance, ekf["odom0_config"][6:12])
        assert_only_on_tf(probe, 4)
