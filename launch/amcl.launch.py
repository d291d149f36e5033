"""Starts fracgm_amcl with Nav2's map server and lifecycle manager. For example:

ros2 launch fracgm_ros amcl.launch.py map:=office.yaml params_file:=nav2_params.yaml

It takes the place of nav2_bringup's localization_launch.py.
"""

from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterFile, ParameterValue
from nav2_common.launch import RewrittenYaml

# Name: default and description.
ARGUMENTS = {
    "map": ("", "The map's YAML file; empty: yaml_filename in params_file."),
    "params_file": ("", "Nav2's parameter file, as it is."),
    "namespace": ("", "The robot's namespace, which then holds its TF too."),
    "use_sim_time": ("", "Follow /clock: true or false; empty: as params_file says."),
    "autostart": ("true", "Configure and activate the nodes: true or false."),
    "use_respawn": ("false", "Start a node again if it ends: true or false."),
    "log_level": ("info", "Of all three nodes."),
}
# Seconds before a node is started again.
RESPAWN_DELAY = 2.0


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments."""
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    # The group is a scope. Without it, these defaults would replace those of a later file.
    return LaunchDescription([GroupAction([*declarations, OpaqueFunction(function=_processes)])])


def _processes(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    namespace = given["namespace"].strip("/")
    shared: list[object] = []
    if given["params_file"]:
        # Nav2's files name their nodes without the namespace.
        nested = RewrittenYaml(_existing(given, "params_file"), {}, root_key=namespace)
        shared.append(ParameterFile(nested, allow_substs=True))
    if given["use_sim_time"]:
        shared.append({"use_sim_time": _is_true(given["use_sim_time"])})

    def node(package: str, executable: str, name: str, **parameters: object) -> Node:
        return Node(
            package=package,
            executable=executable,
            name=name,
            # Absolute, because an including file may have pushed the same namespace.
            namespace=f"/{namespace}" if namespace else None,
            parameters=[*shared, parameters] if parameters else shared,
            remappings=[("/tf", "tf"), ("/tf_static", "tf_static")],
            ros_arguments=["--log-level", given["log_level"]],
            respawn=_is_true(given["use_respawn"]),
            respawn_delay=RESPAWN_DELAY,
            output="screen",
        )

    the_map = {}
    if given["map"]:
        the_map["yaml_filename"] = ParameterValue(_existing(given, "map"), value_type=str)
    return [
        node("nav2_map_server", "map_server", "map_server", **the_map),
        node("fracgm_ros", "fracgm_amcl", "amcl"),
        node(
            "nav2_lifecycle_manager",
            "lifecycle_manager",
            "lifecycle_manager_localization",
            autostart=_is_true(given["autostart"]),
            node_names=["map_server", "amcl"],
        ),
    ]


def _is_true(text: str) -> bool:
    return text.lower() in ("true", "1")


def _existing(given: dict[str, str], name: str) -> str:
    """Return an argument's path. launch_ros would go on without a missing parameter file."""
    path = Path(given[name]).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{name} {given[name]!r} does not exist")
    return str(path)
