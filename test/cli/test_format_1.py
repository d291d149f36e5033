"""What release 0.1 wrote, later releases must open and still write. Never remake the fixtures.

They are from ``fracgm simulate drive --scans 12 --columns 512`` and
``fracgm evaluate drive --ground-truth /ground_truth --voxel-size 0.4 --out format_1``.
"""

import csv
import json
from dataclasses import asdict
from pathlib import Path

import pytest
import yaml

from fracgm_ros.cli.parameters import read_parameter_file
from fracgm_ros.evaluation.metrics import statistics, trajectory_errors
from fracgm_ros.io.trajectories import read_trajectory
from fracgm_ros.modes.settings import NodeSettings

OLD = Path(__file__).with_name("format_1")
METRICS = json.loads((OLD / "metrics.json").read_text())
DOCS = (Path(__file__).parents[2] / "docs" / "evaluation.md").read_text(encoding="utf-8")


def key_types(mapping, prefix=""):
    """Yield each nested key and its type. The stages' names are not part of the format."""
    for key, value in mapping.items():
        yield prefix + key, type(value)
        if isinstance(value, dict) and key != "stage_ms":
            yield from key_types(value, f"{prefix}{key}.")


def columns(folder):
    return next(csv.reader((folder / "scans.csv").read_text(encoding="utf-8").splitlines()))


def test_the_parameter_file_opens_whole():
    file = OLD / "parameters_used.yaml"
    written = yaml.safe_load(file.read_text())["/**"]["ros__parameters"]
    read = asdict(NodeSettings().updated(**read_parameter_file(file)))
    assert written == METRICS["settings"]
    assert written.items() <= read.items()


def test_the_trajectories_open_whole_and_give_the_recorded_errors():
    stamps, estimates = read_trajectory(OLD / "trajectory.tum")
    _, truth = read_trajectory(OLD / "truth_at_scans.tum")
    assert len(stamps) == METRICS["accepted"] == 12
    errors = trajectory_errors(estimates, truth, 0 * stamps)
    for name in ("ape", "ape_from_origin", "rpe"):
        rmse = statistics(getattr(errors, name)[:, 0])["rmse"]
        assert rmse == pytest.approx(METRICS[name]["rmse"], abs=1e-7)


def test_a_new_result_has_all_of_the_old_and_all_is_documented(fracgm, simulated_bag, tmp_path):
    flags = ("--ground-truth", "/ground_truth", "--params-file", OLD / "parameters_used.yaml")
    assert fracgm("evaluate", simulated_bag, *flags, "--out", tmp_path).code == 0
    new = json.loads((tmp_path / "metrics.json").read_text())
    assert new["format_version"] == METRICS["format_version"] == 1
    assert set(key_types(METRICS)) <= set(key_types(new))
    assert columns(tmp_path)[: len(columns(OLD))] == columns(OLD)
    names = [*new, *columns(tmp_path), *(file.name for file in tmp_path.iterdir())]
    assert [name for name in names if f"`{name}`" not in DOCS] == []
