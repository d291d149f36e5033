"""Starts the node and, on request, RViz and a bag. For example:

ros2 launch fracgm_ros register.launch.py mode:=sequential source:=/lidar/points rviz:=true
"""

from dataclasses import fields
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessIO
from launch.events.process import ProcessIO
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from fracgm_ros.modes.settings import NodeSettings

TOPICS = ("source", "target", "correspondences")

# Name: default and description. Each of the node's parameters is an argument as well.
ARGUMENTS = {
    "source": ("source", "Topic of the source clouds, or of the scans in sequential mode."),
    "target": ("target", "Topic of the target clouds."),
    "correspondences": ("correspondences", "Topic of the matched points."),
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
    return LaunchDescription([*declarations, OpaqueFunction(function=_processes)])


def _processes(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    files = [_existing(given, "params_file")] if given["params_file"] else []
    sim_time = (given["use_sim_time"] or str(bool(given["bag"]))).lower() in ("true", "1")
    clock = {"use_sim_time": sim_time} if given["use_sim_time"] or given["bag"] else {}
    settings = {
        setting.name: ParameterValue(
            LaunchConfiguration(setting.name), value_type=type(setting.default)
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
        actions.append(_play_when_ready(_existing(given, "bag"), node))
    if given["rviz"].lower() in ("true", "1"):
        options = _rviz_options(given)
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


def _play_when_ready(bag: str, node: Node) -> Action:
    """The first start compiles for up to 30 s; a bag that started with it would be half over."""
    waiting = [
        ExecuteProcess(cmd=["ros2", "bag", "play", bag, "--clock", "--delay", "1"], output="screen")
    ]

    def on_log(event: ProcessIO) -> Action | None:
        return waiting.pop() if waiting and b"ready: mode" in event.text else None

    return RegisterEventHandler(OnProcessIO(target_action=node, on_stdout=on_log, on_stderr=on_log))


def _rviz_options(given: dict[str, str]) -> list[str]:
    config = Path(get_package_share_directory("fracgm_ros"), "config", "fracgm.rviz")
    fixed_frame = given["parent_frame"] or (
        "odom_fracgm" if given["mode"] == "sequential" else "target"
    )
    return ["--display-config", str(config), "--fixed-frame", fixed_frame]
