"""Parameters and launch arguments: pinned, and the same in the code, config/ and the docs."""

import ast
import re
import subprocess
import sys
from dataclasses import asdict, fields
from pathlib import Path
from xml.etree import ElementTree

import yaml

import fracgm_ros
from fracgm_ros.modes.amcl import AmclSettings
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.settings import Settings

ROOT = Path(__file__).resolve().parents[2]

# Users' files and launch scripts hold these. Add to them; never change or remove one.
PARAMETERS = """mode c noise_bound max_iterations tolerance method voxel_size features min_range
    max_range threads sync qos parent_frame child_frame base_frame publish_tf invert_tf
    time_limit min_confidence pruning clique_time_limit reference deskew lost_after max_stamp_gap
    path_length motion body_box map prior_frame level_by_gravity transform_tolerance
    transform_timeout extra_sources initial_pose pose_file min_obstacle_height max_obstacle_height
    map_resolution map_update_interval"""
LAUNCH_ARGUMENTS = "source target correspondences params_file namespace use_sim_time bag rviz imu"


def table(heading):
    """Return the rows of a table of docs/node.md by their first cell, without backticks."""
    text = (ROOT / "docs" / "node.md").read_text(encoding="utf-8")
    lines = re.search(rf"^\| {heading} \|.*?\n\n", text, re.S | re.M)[0].strip().splitlines()[2:]
    rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: row[1:] for row in rows}


def test_parameters_are_pinned():
    assert set(asdict(NodeSettings())) == set(PARAMETERS.split())


def test_launch_arguments_are_pinned_and_documented():
    # Read, not imported: `launch` is not on PyPI.
    tree = ast.parse((ROOT / "launch" / "register.launch.py").read_text())
    values = {n.targets[0].id: n.value for n in tree.body if isinstance(n, ast.Assign)}
    declared = set(ast.literal_eval(values["ARGUMENTS"]))
    assert declared == set(LAUNCH_ARGUMENTS.split()) == set(table("Argument"))


def test_the_shipped_file_holds_every_default():
    values = yaml.safe_load((ROOT / "config" / "fracgm.yaml").read_text())["/**"]["ros__parameters"]
    assert {**values, "body_box": tuple(values["body_box"])} == asdict(NodeSettings())


def test_the_documented_table_is_the_settings():
    rows = table("Parameter")
    assert set(rows) == set(asdict(NodeSettings()))
    for setting in fields(NodeSettings):
        (default, values, meaning), limits = rows[setting.name], setting.metadata
        assert yaml.safe_load(default) == yaml.safe_load(yaml.safe_dump(setting.default))
        assert meaning == limits["description"]
        if "choices" in limits:
            assert values.split(", ") == list(limits["choices"])
        if "range" in limits:
            assert tuple(map(float, values.split(" to "))) == limits["range"]


def test_amcls_parameters_and_launch_arguments_are_documented():
    text = (ROOT / "docs" / "nav2.md").read_text(encoding="utf-8")
    tree = ast.parse((ROOT / "launch" / "amcl.launch.py").read_text())
    values = {n.targets[0].id: n.value for n in tree.body if isinstance(n, ast.Assign)}
    own = [each for each in fields(AmclSettings) if each.name not in asdict(Settings())]
    names = [*ast.literal_eval(values["ARGUMENTS"]), *(s.metadata.get("name", s.name) for s in own)]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_package_xml_has_the_packages_version():
    assert ElementTree.parse(ROOT / "package.xml").findtext("version") == fracgm_ros.__version__


def test_without_ros_the_node_says_in_one_line_what_is_missing():
    code = "import sys; sys.modules['rclpy'] = None; from fracgm_ros.ros.main import main; main()"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, check=False
    )
    (line,) = result.stderr.splitlines()
    assert result.returncode == 2 and "ROS 2" in line and "rclpy" in line
