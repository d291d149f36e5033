"""``mode:=localize``, with clouds in a file's map and laser scans in an OccupancyGrid."""

import array
from dataclasses import replace

import numpy as np
import pytest
from dds_support import (
    LATCHED,
    T_BASE_LIDAR,
    ask,
    assert_near,
    at,
    call,
    listen_to_tf,
    logged,
    looked_up,
    publish_extrinsics,
    publish_tf,
    scan_message,
    scans,
    set_parameters,
    with_stamp,
)
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import LaserScan, PointCloud2
from sim_maps import SCANNER, merged
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from demo.probe import cloud_message, running_node
from fracgm_ros.geometry import invert, rigid
from fracgm_ros.ros.messages import pose_message
from fracgm_ros.simulation.lidar import drive
from fracgm_ros.simulation.scenes import room


def test_a_robot_is_found_lost_and_found_again_in_a_files_map(ros, tmp_path):
    np.save(tmp_path / "map.npy", merged(scans()[::4], 0.15))
    with running_node("/file", mode="localize", map=tmp_path / "map.npy", lost_after=2) as probe:
        shown = []
        probe.node.create_subscription(
            PointCloud2, "fracgm/map", lambda m: shown.append(m), LATCHED
        )
        assert probe.wait(lambda: shown, "the map")[0].header.frame_id == "map"
        listen_to_tf(probe)
        publish_extrinsics(probe, "base_link", "lidar")
        drift = rigid(None, (30, -4, 0))

        def step(index, stamp):
            T_odom_base = drift @ scans()[index].pose @ invert(T_BASE_LIDAR)
            publish_tf(probe, stamp, T_odom_base, "odom", "base_link")
            assert_near(ask(probe, source=scan_message(index, stamp)), scans()[index].pose)

        for index in 1, 2, 3:
            step(index, 100 + index / 10)
        assert_near(looked_up(probe, "map", "odom", 100.6), invert(drift))
        probe.wait(lambda: probe.figure("state") == "tracking", "the state")

        elsewhere = next(drive(room(), 1)).points
        for count in 1, 2:
            probe.send(source=cloud_message(elsewhere, 100.3 + count / 10, "lidar"))
            probe.wait(lambda n=count: probe.count("rejected") + probe.count("lost") == n, "it")
        assert probe.figure("state") == "lost" and len(probe.poses) == 3
        step(10, 100.7)

        set_parameters(probe, map=str(tmp_path / "missing.pcd"))
        logged(probe, "the old map stays in use")
        assert call(probe, Trigger, "relocalize").success
        step(5, 100.8)


def grid_of(points, resolution=0.05):
    grid, corner = OccupancyGrid(header=Header(frame_id="map")), points.min(axis=0)[:2] - 1
    columns, rows = ((points[:, :2] - corner) // resolution).astype(int).T
    cells = np.zeros((rows.max() + 9, columns.max() + 9), np.int8)
    cells[rows, columns] = 100
    grid.info.resolution, (grid.info.height, grid.info.width) = resolution, cells.shape
    grid.info.origin, grid.data = (
        pose_message(rigid(None, (*corner, 0))),
        array.array("b", cells.tobytes()),
    )
    return grid


def laser_message(scan, stamp, is_upside_down):
    step, (x, y, _) = 2 * np.pi / SCANNER.columns, scan.points.T
    message = LaserScan(header=Header(stamp=at(stamp).to_msg(), frame_id="laser"), range_max=30.0)
    sign = -1.0 if is_upside_down else 1.0
    message.angle_min, message.angle_increment = -sign * np.pi, sign * step
    message.ranges = np.hypot(x, y).tolist()
    return message


@pytest.mark.parametrize("is_upside_down", [False, True])
def test_laser_scans_in_a_latched_grid_with_a_hint(ros, is_upside_down):
    run = [
        replace(s, pose=rigid(s.pose[:3, :3], s.pose[:3, 3] * (1, 1, 0)))
        for s in drive(room(), 30, SCANNER, speed=4)
    ]
    mount = rigid(np.diag([1, -1, -1]) if is_upside_down else None, (0.2, 0, 0.3))
    with running_node("/grid", mode="localize", base_frame="base_link") as probe:
        publish_extrinsics(probe, "base_link", "laser", mount)
        publisher = probe.node.create_publisher(OccupancyGrid, "target", LATCHED)
        publisher.publish(grid_of(merged(run[::2], 0.03)))
        logged(probe, "the map has")
        hints = probe.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
        source = probe.node.create_publisher(LaserScan, "source", 10)
        for each in hints, source:
            probe.wait(each.get_subscription_count, "the node's subscription")
        hint = PoseWithCovarianceStamped(header=Header(frame_id="map"))
        hint.pose.pose = pose_message(run[1].pose @ rigid(None, (1, 1, 0)))
        hints.publish(hint)
        logged(probe, "around the initial pose")
        for index in 1, 2, 3:
            source.publish(laser_message(run[index], 100 + index / 10, is_upside_down))
            verdicts = "accepted", "rejected", "lost"
            probe.wait(lambda n=index, v=verdicts: sum(map(probe.count, v)) >= n, "the verdict")
        (pose,) = probe.wait(lambda: with_stamp(probe.poses, 100.3), "the pose")
        assert_near(pose, run[3].pose @ rigid(None, (-0.2, 0, 0)))
