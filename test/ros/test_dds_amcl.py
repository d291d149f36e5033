"""`fracgm_amcl`, driven as Nav2's lifecycle manager and its clients drive AMCL."""

import numpy as np
import pytest
from dds_support import (
    LATCHED,
    assert_near,
    heard,
    logged,
    publish_tf,
    set_parameters,
    told,
    try_parameter,
    with_stamp,
)
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav2_support import (
    amcl,
    change,
    initial_pose,
    laser,
    mount,
    move,
    send_laser,
    serve_map,
    stamp_of,
)
from planar_robot import T_MAP_ODOM, base_at
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy, qos_profile_sensor_data
from std_srvs.srv import Empty
from tf2_msgs.msg import TFMessage

pytestmark = pytest.mark.usefixtures("ros")

NAV2_PARAMS = f"""
/**/amcl:
  ros__parameters:
    alpha1: 0.2
    max_particles: 2000
    robot_model_type: "nav2_amcl::DifferentialMotionModel"
    base_frame_id: "base_footprint"
    laser_max_range: 100.0
    laser_min_range: -1.0
    scan_topic: scan_filtered
    set_initial_pose: true
    initial_pose: {{x: {base_at(0)[0, 3]}, y: {base_at(0)[1, 3]}, z: 0.0, yaw: 0.0}}
controller_server:
  ros__parameters:
    controller_frequency: 20.0
"""


def pose_at(probe, index, topic="scan", tf="/tf"):
    move(probe, index, tf)
    send_laser(probe, topic, laser(index))
    return heard(probe, probe.poses, stamp_of(index)).pose


def correction(probe, transforms, index):
    def sent():
        dated_ahead = with_stamp(transforms(), stamp_of(index) + 1.0)
        return [each for each in dated_ahead if each.header.frame_id == "map"]

    return probe.wait(sent, "map -> odom")[0]


def test_the_lifecycle_under_a_namespace_with_nav2s_parameter_file(tmp_path):
    status_type = pytest.importorskip("bond.msg").Status
    (tmp_path / "nav2_params.yaml").write_text(NAV2_PARAMS)
    remaps = ["-r", "/tf:=tf", "-r", "/tf_static:=tf_static"]
    with amcl("/tb1", "--params-file", str(tmp_path / "nav2_params.yaml"), *remaps) as probe:
        beats, tf = probe.listen(status_type, "bond"), probe.listen(TFMessage, "tf")

        def step(index):
            assert_near(pose_at(probe, index, "scan_filtered", "tf"), base_at(index))
            edge = correction(probe, lambda: [t for m in tf for t in m.transforms], index)
            assert edge.child_frame_id == "odom"
            assert_near(edge, T_MAP_ODOM)

        assert change(probe, "unknown") == (False, "unconfigured")
        assert change(probe, "configure") == (True, "inactive")
        probe.connect()
        subscription = probe.node.get_subscriptions_info_by_topic
        (scan,), (grid,) = (
            probe.wait(lambda topic=topic: subscription(topic), topic)
            for topic in ("/tb1/scan_filtered", "/tb1/map")
        )
        assert scan.topic_type == "sensor_msgs/msg/LaserScan"
        assert scan.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
        assert grid.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
        serve_map(probe, "map", yaw=0.3)
        logged(probe, "which Nav2 ignores")
        mount(probe, topic="tf_static")
        assert not beats

        assert change(probe, "activate") == (True, "active")
        probe.wait(lambda: len(beats) > 2, "heartbeats")
        assert {(each.id, each.active, each.heartbeat_timeout) for each in beats} == {
            ("amcl", True, 4.0)
        }
        step(0)
        step(1)
        late = []
        probe.node.create_subscription(
            PoseWithCovarianceStamped, "amcl_pose", lambda m: late.append(m), LATCHED
        )
        assert heard(probe, late, stamp_of(1)).header.frame_id == "map"

        assert change(probe, "deactivate") == (True, "inactive")
        probe.wait(lambda: not beats[-1].active, "the end of the bond")
        send_laser(probe, "scan_filtered", laser(2))
        assert change(probe, "activate") == (True, "active")
        probe.wait(lambda: beats[-1].active, "a new bond")
        assert beats[-1].instance_id != beats[0].instance_id
        step(3)
        assert not with_stamp(probe.poses, stamp_of(2))

        assert change(probe, "deactivate") == (True, "inactive")
        assert change(probe, "cleanup") == (True, "unconfigured")
        probe.wait(lambda: not subscription("/tb1/scan_filtered"), "the subscription to go")
        set_parameters(probe, scan_topic="no topic!")
        assert change(probe, "configure") == (False, "unconfigured")
        logged(probe, "'no topic!' is no valid name")
        set_parameters(probe, scan_topic="scan_filtered", max_particles=9)
        assert change(probe, "configure") == (True, "inactive")
        assert change(probe, "activate") == (True, "active")
        probe.wait(lambda: probe.process.log.count("the map has") == 2, "the latched map")
        probe.connect()
        mount(probe, topic="tf_static")
        step(4)

        assert change(probe, "shutdown") == (True, "finalized")
        probe.wait(lambda: not beats[-1].active, "the end of the bond")
        assert not probe.transforms
        lines = [line for line in probe.process.lines if "no meaning" in line]
        assert [line.split(": ")[-1] for line in lines] == [
            "alpha1, max_particles, robot_model_type\n"
        ]


def test_services_particles_and_empty_scans():
    cloud_type = pytest.importorskip("nav2_msgs.msg").ParticleCloud
    service_type = pytest.importorskip("nav2_msgs.srv").SetInitialPose
    with amcl("/", autostart_node=True) as probe:
        clouds = []
        probe.node.create_subscription(
            cloud_type, "particle_cloud", lambda m: clouds.append(m), qos_profile_sensor_data
        )
        probe.connect()
        probe.call(service_type, "set_initial_pose", pose=initial_pose(base_at(0)))
        logged(probe, "around the initial pose")
        serve_map(probe, "map")
        mount(probe)
        probe.call(Empty, "request_nomotion_update")
        for index in range(3):
            pose = pose_at(probe, index)
        particles = heard(probe, clouds, stamp_of(2)).particles
        assert_near(max(particles, key=lambda each: each.weight), base_at(2))
        assert_near(pose, base_at(2))

        for index in range(3, 11):  # More than lost_after.
            move(probe, index)
            send_laser(probe, "scan", laser(index, half_view=-1))
            assert_near(heard(probe, probe.poses, stamp_of(index)).pose, base_at(index))
            assert_near(correction(probe, lambda: probe.transforms, index), T_MAP_ODOM)
        assert "lost" not in told(probe, "the last 8 scans were refused", "input").message
        assert probe.figure("state") == "tracking" and probe.count("lost") == 0
        assert_near(pose_at(probe, 11), base_at(11))

        probe.call(Empty, "reinitialize_global_localization")
        probe.wait(lambda: probe.figure("state") == "searching", "the search")
        assert_near(pose_at(probe, 30), base_at(30))
        assert "must name a frame" in try_parameter(probe, "odom_frame_id", "").reason


def test_without_nav2s_packages_and_without_ever_giving_a_second_parent():
    with amcl("/bare", hidden=("bond", "nav2_msgs"), autostart_node=True) as probe:
        probe.connect()
        assert "without a bond" in probe.process.log
        assert "without particle_cloud" in probe.process.log
        serve_map(probe, "map")
        mount(probe)
        hints = probe.publisher("initialpose", kind=PoseWithCovarianceStamped)
        probe.deliver(hints, initial_pose(base_at(0)))
        send_laser(probe, "scan", laser(0))
        told(probe, "TF has no odometry from 'odom'")

        publish_tf(probe, stamp_of(1), np.eye(4), "slam", "odom")
        pose_at(probe, 1)
        told(probe, "has the parent 'slam' already")
        assert "map" not in {each.header.frame_id for each in probe.transforms}

        assert_near(pose_at(probe, 12), base_at(12))  # The other node has stopped.
        assert_near(correction(probe, lambda: probe.transforms, 12), T_MAP_ODOM)
