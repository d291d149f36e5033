"""The node with an IMU that is mounted on its side, beside a lidar that is swung about."""

import numpy as np
from dds_support import ask, at, matrix, publish_extrinsics
from geometry_msgs.msg import Vector3
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu

from demo.probe import cloud_message, running_node
from fracgm_ros.geometry import exp, invert, pose_error
from fracgm_ros.simulation.carriers import Carrier, ImuSetup
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import room

START, SCENE = 100.0, room()
PATH = Carrier(0.8, 0.2, (0.05, 0.05, 0.03, 15, 15, 30), (0.3, 0.7)).path(SCENE, 1, None)
MOUNT = exp(np.array([0.03, 0, 0, np.pi / 2, 0, 0]))


def true_pose(stamp):
    return PATH(np.array([stamp - START]))[0]


def send(publisher, rows, frame="imu"):
    for stamp, wx, wy, wz, ax, ay, az in rows.tolist():
        sample = Imu(angular_velocity=Vector3(x=wx, y=wy, z=wz))
        sample.linear_acceleration = Vector3(x=ax, y=ay, z=az)
        sample.header.frame_id, sample.header.stamp = frame, at(START + stamp).to_msg()
        publisher.publish(sample)


def test_a_level_frame_and_odometry_at_the_imus_rate(ros):
    settings = {"mode": "sequential", "level_by_gravity": True, "transform_timeout": 10}
    with running_node("/swung", **settings) as probe:
        publish_extrinsics(probe, "lidar", "imu", MOUNT)
        imu = probe.node.create_publisher(Imu, "imu", 200)
        fast = probe.listen(Odometry, "fracgm/imu_odometry")
        probe.wait(imu.get_subscription_count, "the IMU's subscriber")
        probe.spin(0.5)
        rows = ImuSetup(MOUNT).record(PATH, 2.2)[80:]
        for index in range(20):
            stamp = START + index / 10
            send(imu, rows[20 * index + 1 : 20 * index + 21])
            points = Lidar(columns=360).scan(SCENE, true_pose(stamp), index)
            last = matrix(ask(probe, source=cloud_message(points, stamp, "lidar")))
        assert pose_error(true_pose(START), np.eye(4))[0] > 5
        np.testing.assert_allclose(last[2, :3], true_pose(stamp)[2, :3], atol=0.02)

        def seconds(message):
            return message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec

        for k in range(401, 441):
            send(imu, rows[k : k + 1])
            probe.spin(0.005)
        probe.wait(lambda: fast and seconds(fast[-1]) > stamp + 0.19, "odometry at the IMU's rate")
        ahead = [message for message in fast if seconds(message) > stamp + 0.003]
        assert len(ahead) > 30
        for message in ahead:
            expected = last @ invert(true_pose(stamp)) @ true_pose(seconds(message))
            np.testing.assert_array_less(pose_error(matrix(message.pose), expected), (0.1, 0.01))
        probe.wait(lambda: "used: it gives rad/s" in (probe.figure("imu") or ""), "the IMU's state")


def test_diagnostics_name_an_imu_that_is_not_heard(ros):
    with running_node("/deaf", mode="sequential") as probe:
        probe.node.create_publisher(Imu, "livox/imu", 1)
        probe.wait(
            lambda: "imu:=" in (text := probe.figure("imu") or "") and "/deaf/livox/imu" in text,
            "the hint",
        )


def test_a_second_frame_on_the_topic_tilts_nothing(ros):
    settings = {"mode": "sequential", "level_by_gravity": True, "transform_timeout": 10}
    with running_node("/twins", **settings) as probe:
        publish_extrinsics(probe, "lidar", "imu", MOUNT)
        imu = probe.node.create_publisher(Imu, "imu", 200)
        probe.wait(imu.get_subscription_count, "the IMU's subscriber")
        probe.spin(0.5)
        rows, others = (ImuSetup(each).record(PATH, 2.2)[80:] for each in (MOUNT, np.eye(4)))
        others[:, 0] += 0.002
        for index in range(20):
            stamp = START + index / 10
            for k in range(20 * index + 1, 20 * index + 21):
                send(imu, rows[k : k + 1])
                send(imu, others[k : k + 1], "other")
            points = Lidar(columns=360).scan(SCENE, true_pose(stamp), index)
            last = matrix(ask(probe, source=cloud_message(points, stamp, "lidar")))
        np.testing.assert_allclose(last[2, :3], true_pose(stamp)[2, :3], atol=0.02)
        probe.wait(lambda: "'other' is ignored" in probe.process.log, "the warning")


def test_diagnostics_say_why_an_imu_has_no_weight(ros):
    with running_node("/behind", mode="sequential") as probe:
        imu = probe.node.create_publisher(Imu, "imu", 200)
        probe.wait(imu.get_subscription_count, "the IMU's subscriber")
        probe.wait(lambda: "no sample" in (probe.figure("imu") or ""), "the silent IMU's state")
        rows = ImuSetup().record(PATH, 4) - 50 * np.eye(7)[0]
        for index in range(35):
            send(imu, rows[20 * index : 20 * index + 20])
            probe.spin(0.02)
            points = Lidar(columns=360).scan(SCENE, true_pose(stamp := START + index / 10), index)
            ask(probe, source=cloud_message(points, stamp, "lidar"))
        probe.wait(lambda: "far behind" in (probe.figure("imu") or ""), "the IMU's state")
        probe.wait(lambda: probe.process.log.count("far behind") == 1, "the warning")
