import re
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from fracgm_ros.cli.main import build_parser
from fracgm_ros.io.recordings import open_recording
from fracgm_ros.modes.settings import NodeSettings

DOCS = Path(__file__).parents[2] / "docs"
# Users' scripts depend on these: add to them, never take away.
FLAGS = {
    "register": "--correspondences --initial --json --output --plot --params-file "
    "--bin-layout --estimate-scale",
    "evaluate": "--out --overwrite --topic --target-topic --rate --ground-truth "
    "--ground-truth-frame --success-translation --success-rotation --max-ape --min-accepted "
    "--params-file --imu-topic --bin-layout --save-map --map-resolution --sweep --jobs "
    "--scheduler --resume --baseline --fail-if-worse",
    "map": "--out --overwrite --topic --rate --imu-topic --bin-layout --map-resolution "
    "--ground-truth --ground-truth-frame --success-translation --success-rotation --params-file",
    "play": "--rate --loop --topic --remap --bin-layout",
    "simulate": "--scans --scene --speed --beams --columns --noise --distort --seed --storage "
    "--overwrite --scanner --wheels --wheel-noise --slip --imu --gyro-noise "
    "--accelerometer-noise",
    "warmup": "--params-file",
}


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags_are_pinned_and_documented(command):
    commands = build_parser()._subparsers._group_actions[0].choices
    assert commands.keys() == FLAGS.keys()
    expected = set(FLAGS[command].split())
    assert expected <= set(re.findall(r"--[a-z-]+", (DOCS / "cli.md").read_text()))
    if "--params-file" in expected:
        expected |= {"--" + declared.name.replace("_", "-") for declared in fields(NodeSettings)}
    assert commands[command]._option_string_actions.keys() - {"-h", "--help"} == expected


def examples(text):
    lines = re.findall(
        r"^ *fracgm ((?:register|evaluate|map|play|simulate|warmup)\b.*)$", text, re.M
    )
    return [build_parser().parse_args(shlex.split(line, comments=True)) for line in lines]


@pytest.mark.parametrize("command", ["", *FLAGS])
def test_help_has_an_example_that_parses(command, fracgm):
    result = fracgm(*command.split(), "--help")
    assert result.code == 0
    assert examples(result.out)


@pytest.mark.parametrize("page", ["cli.md", "evaluation.md"])
def test_the_docs_commands_parse(page):
    assert examples((DOCS / page).read_text())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fracgm_ros.cli", "--help"]
    log = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    packages = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "fracgm_ros" in packages
    assert not packages & {"numba", "open3d", "scipy", "matplotlib", "rclpy", "rosbags"}


def test_a_missing_library_is_one_line(fracgm, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    result = fracgm("simulate", tmp_path / "drive", "--scans", 1)
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert "tqdm" in result.err


def test_warmup(fracgm):
    assert "ready" in fracgm("warmup").out


def test_simulate_replaces_only_its_own_bags_and_only_when_asked(fracgm, tmp_path):
    command = ("simulate", tmp_path / "a b", "--scene", "room", "--columns", 32, "--scans")
    assert fracgm(*command, 2).code == 0
    assert "--overwrite" in fracgm(*command, 3).last
    assert fracgm(*command, 4, "--overwrite", "--storage", "mcap", "--distort").code == 0
    with open_recording(tmp_path / "a b") as recording:
        counts = {topic.name: topic.count for topic in recording.topics.values()}
    assert counts == {"/tf_static": 1, "/ground_truth": 4, "/points": 4}
    (tmp_path / "a b" / "mine.db3").touch()
    assert "not a simulated bag" in fracgm(*command, 2, "--overwrite").last
