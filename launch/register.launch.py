"""Starts the node and, on request, RViz and a bag. For example:

ros2 launch fracgm_ros register.launch.py mode:=sequential source:=/lidar/points rviz:=true
"""

import tempfile
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import yaml
from ament_index_python.packages import get_package_share_directory, get_packages_with_prefixes
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    GroupAction,
    LogInfo,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessIO, OnShutdown
from launch.events.process import ProcessIO
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from fracgm_ros.cli.parameters import read_parameter_file
from fracgm_ros.errors import InputError
from fracgm_ros.modes.settings import NodeSettings

TOPICS = ("source", "target", "correspondences", "imu")
# The frame that poses are in, by mode, where parent_frame names none.
FIXED_FRAMES = {"sequential": "odom_fracgm", "localize": "map", "map": "map"}
# Scans that a replay keeps for a subscriber that is behind.
REPLAY_DEPTH = 10

# Name: default and description. Each of the node's parameters is an argument as well.
ARGUMENTS = {
    "source": ("source", "Topic of the source clouds, or of the scans."),
    "target": ("target", "Topic of the target clouds, or of the map."),
    "correspondences": ("correspondences", "Topic of the matched points."),
    "imu": ("imu", "Topic of an IMU, for lidar-inertial odometry."),
    "params_file": ("", "YAML file of parameters. Arguments that are given override it."),
    "namespace": ("", "Namespace of the node and of relative topics."),
    "use_sim_time": ("", "Follow /clock: true or false. True by default with a bag."),
    "bag": ("", "Bag to replay with ros2 bag play once the node is ready."),
    "rviz": ("false", "Start RViz: true or false."),
}


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments. A parameter's is empty by default, so that it overrides nothing."""
    arguments = dict(ARGUMENTS)
    for setting in fields(NodeSettings):
        description = setting.metadata["description"]
        arguments[setting.name] = ("", f"{description} The node's default: {setting.default!r}.")
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in arguments.items()
    ]
    # The group is a scope. Without it, these defaults would replace those of a later file.
    return LaunchDescription([GroupAction([*declarations, OpaqueFunction(function=_processes)])])


def _processes(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    files = [_existing(given, "params_file")] if given["params_file"] else []
    sim_time = (given["use_sim_time"] or str(bool(given["bag"]))).lower() in ("true", "1")
    clock = {"use_sim_time": sim_time} if given["use_sim_time"] or given["bag"] else {}
    settings = {
        setting.name: ParameterValue(
            LaunchConfiguration(setting.name),
            value_type=str if isinstance(setting.default, tuple) else type(setting.default),
        )
        for setting in fields(NodeSettings)
        if given[setting.name]
    }
    common = {
        "namespace": given["namespace"],
        "remappings": [(topic, given[topic]) for topic in TOPICS],
    }
    node = Node(
        package="fracgm_ros",
        executable="register_node",
        name="fracgm",
        parameters=[*files, {**clock, **settings}],
        output="screen",
        **common,
    )
    actions: list[Action] = [node]
    if given["bag"]:
        actions += _play_when_ready(given, node)
    wants_rviz = given["rviz"].lower() in ("true", "1")
    if wants_rviz and "rviz2" not in get_packages_with_prefixes():
        actions.append(LogInfo(msg="going on without RViz: the package rviz2 is not installed"))
    elif wants_rviz:
        options = _rviz_options(given, files)
        actions.append(
            Node(
                package="rviz2", executable="rviz2", arguments=options, parameters=[clock], **common
            )
        )
    return actions


def _existing(given: dict[str, str], name: str) -> str:
    """Return an argument's path. launch_ros would go on without a missing parameter file."""
    path = Path(given[name]).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{name} {given[name]!r} does not exist")
    return str(path)


def _play_when_ready(given: dict[str, str], node: Node) -> list[Action]:
    """The first start compiles for up to 30 s; a bag that started with it would be half over."""
    command = ["ros2", "bag", "play", _existing(given, "bag"), "--clock", "--delay", "1"]
    with tempfile.NamedTemporaryFile("w", prefix="fracgm-", suffix=".yaml", delete=False) as file:
        yaml.safe_dump(_replay_qos(given), file)
    command += ["--qos-profile-overrides-path", file.name]
    waiting = [ExecuteProcess(cmd=command, output="screen")]

    def on_log(event: ProcessIO) -> Action | None:
        return waiting.pop() if waiting and b"ready: mode" in event.text else None

    return [
        RegisterEventHandler(OnProcessIO(target_action=node, on_stdout=on_log, on_stderr=on_log)),
        RegisterEventHandler(
            OnShutdown(on_shutdown=lambda *_: Path(file.name).unlink(missing_ok=True))
        ),
    ]


def _replay_qos(given: dict[str, str]) -> dict[str, dict[str, object]]:
    """A lidar recorded as best-effort would be replayed so, and its large scans lost.

    An override replaces the whole recorded profile, so the target, which may be a map, latches.
    """
    reliable = {"reliability": "reliable", "history": "keep_last", "depth": REPLAY_DEPTH}
    latched = {**reliable, "durability": "transient_local", "depth": 1}
    profiles = {"source": reliable, "correspondences": reliable, "target": latched}
    return {
        str(Path("/", given["namespace"], given[topic])): {"durability": "volatile", **profile}
        for topic, profile in profiles.items()
    }


def _rviz_options(given: dict[str, str], files: list[str]) -> list[str]:
    config = Path(get_package_share_directory("fracgm_ros"), "config", "fracgm.rviz")
    stored = {}
    for file in files:
        with suppress(InputError):  # The node says what is wrong with it.
            stored = read_parameter_file(Path(file), others_allowed=True)
    mode, parent = (given[name] or stored.get(name, "") for name in ("mode", "parent_frame"))
    fixed_frame = parent.lstrip("/") or FIXED_FRAMES.get(mode, "target")
    return ["--display-config", str(config), "--fixed-frame", fixed_frame]
