import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from dds_support import heard, matrix
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2

from demo.node_process import Process
from demo.probe import PATIENCE, Probe, running_node
from fracgm_ros.cli.main import main
from fracgm_ros.io.pointcloud2 import read_points, stamp_seconds
from fracgm_ros.io.recordings import open_recording

pytestmark = pytest.mark.usefixtures("ros")

SCANS = 6


def play_command(*words):
    return [sys.executable, "-m", "fracgm_ros.cli", "play", *map(str, words)]


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    bag = tmp_path_factory.mktemp("play") / "my drive"
    assert main(["simulate", str(bag), "--scans", str(SCANS), "--distort"]) == 0
    return bag


def played_into_the_node(bag, rate):
    """Return the node's poses, or None if it dropped a scan."""
    parameters = {"mode": "sequential", "use_sim_time": True, "base_frame": "base_link"}
    with running_node("/played", transform_timeout=60, **parameters) as probe:
        command = play_command(bag, "--rate", rate, "--remap", "/points:=/played/source")
        subprocess.run(command, check=True, timeout=PATIENCE)
        ends = ("accepted", "rejected", "dropped")
        probe.wait(lambda: sum(map(probe.count, ends)) == SCANS, "the last scan")
        if probe.count("accepted") < SCANS:
            return None
        probe.wait(lambda: len(probe.poses) == SCANS, "the poses")
        return probe.poses


def test_a_played_bag_gives_the_trajectory_of_evaluate(bag, tmp_path):
    assert main(["evaluate", str(bag), "--out", str(tmp_path), "--base-frame", "base_link"]) == 0
    expected = np.loadtxt(tmp_path / "trajectory.tum")
    # How slow is slow enough depends on the machine.
    poses = played_into_the_node(bag, 0.3) or played_into_the_node(bag, 0.02)
    np.testing.assert_allclose([stamp_seconds(p) for p in poses], expected[:, 0], rtol=0, atol=1e-6)
    np.testing.assert_allclose([matrix(p)[:3, 3] for p in poses], expected[:, 1:4], atol=1e-5)
    turns = [[getattr(pose.pose.orientation, axis) for axis in "xyzw"] for pose in poses]
    np.testing.assert_allclose(np.abs(turns), np.abs(expected[:, 4:]), atol=1e-5)


def seconds(tick):
    return tick.clock.sec + 1e-9 * tick.clock.nanosec


def test_a_loop_sends_the_clock_back_until_ctrl_c(bag):
    with Process(play_command(bag, "--loop", "--topic", "points")) as player:
        probe = Probe(player)
        ticks, clouds = probe.listen(Clock, "/clock"), probe.listen(PointCloud2, "/points")
        probe.wait(lambda: len(clouds) > 2 * SCANS, "a third round")
        probe.wait(lambda: any(a > b for a, b in pairwise(map(seconds, ticks))), "a jump back")
        probe.close()
        assert player.interrupt() == 130 and "Traceback" not in player.log


def test_a_ros_1_bag_arrives_as_ros_2_messages(data):
    bag = data / "bags" / "luminar_ros1.bag"
    with open_recording(bag) as recording:
        first = next(recording.records(["/luminar_pointcloud"])).decode()
    with Process(play_command(bag, "--loop")) as player:
        probe = Probe(player)
        clouds = probe.listen(PointCloud2, "/luminar_pointcloud")
        received = heard(probe, clouds, stamp_seconds(first))
        probe.close()
    np.testing.assert_array_equal(read_points(received), read_points(first))


def test_an_unknown_topic_is_refused_with_those_that_exist(bag, capsys):
    assert main(["play", str(bag), "--topic", "/nothing"]) == 2
    assert "/points" in capsys.readouterr().err
