"""The launch file, under the real ``ros2 launch`` and with a real tf2 buffer."""

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest
import yaml
from ament_index_python.packages import get_packages_with_prefixes
from dds_support import (
    MOTION,
    ask,
    assert_near,
    call,
    listen_to_tf,
    logged,
    looked_up,
    matches_message,
    scan_message,
    truth,
)
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python

from demo.node_process import PROFILE, Process
from demo.probe import Probe

ROS2 = shutil.which("ros2")
pytestmark = pytest.mark.skipif(not ROS2, reason="ros2 launch is not on PyPI")

LAUNCH_FILE = PROFILE.parents[1] / "launch" / "register.launch.py"


def install(prefix, package, executable, command):
    index = prefix / "share/ament_index/resource_index/packages" / package
    script = prefix / "lib" / package / executable
    for file in index, script:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch(0o755)
    (prefix / "share" / package).mkdir()
    script.write_text(f"#!/bin/sh\n{command}\n")


@pytest.fixture(autouse=True)
def installed(ros, tmp_path, monkeypatch):
    """Puts this checkout's node where launch_ros looks for it."""
    command = f'exec {shlex.quote(sys.executable)} -m fracgm_ros.ros.main "$@"'
    install(tmp_path, "fracgm_ros", "register_node", command)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(PROFILE.parents[1]), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")


@contextmanager
def launched(**arguments):
    words = [f"{name}:={value}" for name, value in arguments.items()]
    with Process([ROS2, "launch", "--noninteractive", str(LAUNCH_FILE), *words]) as process:
        probe = Probe(process, "/" + arguments.get("namespace", ""))
        listen_to_tf(probe)
        yield probe
        probe.close()
    assert "finished cleanly" in process.log and "Traceback" not in process.log


def test_pair():
    with launched(source="/front", target="/rear") as probe:
        ask(probe, front=scan_message(4, 7.0, "front"), rear=scan_message(0, 7.0, "rear"))
        assert_near(looked_up(probe, "rear", "front", 7.0), truth(4))


def test_sequential():
    with launched(mode="sequential", namespace="robot", source="points") as probe:
        for index in 0, 2:
            ask(probe, points=scan_message(index, 7.0 + 0.1 * index))
        assert_near(looked_up(probe, "odom_fracgm", "lidar", 7.1), truth(1))


@pytest.mark.parametrize("section", ["/**", "fracgm"])
def test_correspondences_and_only_given_arguments_override_the_file(tmp_path, section):
    file = tmp_path / "my parameters.yaml"
    values = "mode: correspondences, c: 3, noise_bound: 0.2, use_sim_time: true"
    file.write_text(f"{section}:\n  ros__parameters: {{{values}}}\n")
    with launched(params_file=file, c="2", tolerance="1e-7", parent_frame="42") as probe:
        names = ["c", "noise_bound", "tolerance", "use_sim_time"]
        values = call(probe, GetParameters, "get_parameters", names=names).values
        assert [parameter_value_to_python(value) for value in values] == [2, 0.2, 1e-7, True]
        ask(probe, correspondences=matches_message(7.0))
        assert_near(looked_up(probe, "42", "camera", 7.0), MOTION)


def test_the_node_starts_although_rviz_is_missing():
    if "rviz2" in get_packages_with_prefixes():
        pytest.skip("RViz is installed")
    with launched(rviz="true", body_box="[-1,-1,-1,1,1,1]") as probe:
        assert "going on without RViz" in probe.process.log


def test_rviz_takes_its_fixed_frame_from_the_parameter_file(tmp_path):
    install(tmp_path, "rviz2", "rviz2", f'echo "$*" > "{tmp_path}/options"')
    file = tmp_path / "robot.yaml"
    file.write_text("/**: {ros__parameters: {mode: localize, of_another_node: 1}}")
    with Process([ROS2, "launch", str(LAUNCH_FILE), f"params_file:={file}", "rviz:=1"]) as process:
        probe = Probe(process)
        logged(probe, "ready: mode localize")
        probe.close()
    assert "--fixed-frame map" in (tmp_path / "options").read_text()


def test_a_bag_is_replayed_reliably(tmp_path, monkeypatch):
    player, copy = tmp_path / "ros2", tmp_path / "qos.yaml"
    player.write_text(f'#!/bin/sh\nfor last; do :; done\ncp "$last" "{copy}"\necho "played $*"\n')
    player.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with launched(bag=tmp_path, namespace="robot", source="points", target="/map") as probe:
        logged(probe, "--qos-profile-overrides-path")
    profiles = yaml.safe_load(copy.read_text())
    assert profiles["/robot/points"]["reliability"] == "reliable"
    assert profiles["/map"]["durability"] == "transient_local"


INCLUDING_FILE = """
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource

def generate_launch_description():
    show = OpaqueFunction(function=lambda context: print("set:", *context.launch_configurations))
    ours = IncludeLaunchDescription(PythonLaunchDescriptionSource({path!r}))
    return LaunchDescription([show, ours, show])
"""


@pytest.mark.parametrize("name", ["register", "amcl"])
def test_no_default_reaches_a_file_that_is_included_later(tmp_path, monkeypatch, name):
    """Nav2's files declare params_file, use_sim_time and map too, and fail on empty ones."""
    if name == "amcl":
        pytest.importorskip("nav2_common")
    prefix, file = tmp_path / "echoes", tmp_path / "robot.launch.py"
    install(prefix, "fracgm_ros", {"register": "register_node"}.get(name, "fracgm_amcl"), "echo $*")
    install(prefix, "nav2_map_server", "map_server", "true")
    install(prefix, "nav2_lifecycle_manager", "lifecycle_manager", "true")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(prefix), prepend=os.pathsep)
    file.write_text(INCLUDING_FILE.format(path=str(LAUNCH_FILE.with_name(f"{name}.launch.py"))))

    def output(*words):
        command = [ROS2, "launch", str(file), *words]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    log = output("namespace:=robot")
    before, after = (line for line in log.splitlines() if line.startswith("set:"))
    assert before == after and "__ns:=/robot" in log
    assert "'params_file'" in output("--show-args")
