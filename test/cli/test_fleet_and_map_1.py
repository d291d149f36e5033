"""What commit 0a56218 stored, later releases must open. Never remake the fixtures.

fracgm.yaml is that commit's config/fracgm.yaml. The others, less their pages, are from its

    fracgm simulate monday --scene room --scanner 2d --columns 360 --scans 5 --speed 3
    fracgm evaluate monday --ground-truth /ground_truth --save-map map.pcd --map-resolution 0.05 ...
    fracgm evaluate monday --ground-truth /ground_truth --map map.pcd --sweep c=1,2 --out fleet
"""

import csv
import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import yaml

from fracgm_ros.cli.main import main
from fracgm_ros.cli.parameters import read_parameter_file
from fracgm_ros.io.trajectories import read_trajectory
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.modes.settings import NodeSettings

OLD = Path(__file__).with_name("fleet_and_map_1")
RUN = "monday/c=2.0"
FLAGS = "--ground-truth=/ground_truth", f"--map={OLD / 'map.pcd'}", "--sweep=c=1,2"


@pytest.fixture(scope="module")
def monday(tmp_path_factory):
    bag = tmp_path_factory.mktemp("drives") / "monday"
    flags = "--scene=room --scanner=2d --columns=360 --scans=5 --speed=3"
    assert main(["simulate", str(bag), *flags.split()]) == 0
    return bag


def rows(file):
    return list(csv.DictReader(file.read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("name", ["fracgm.yaml", f"fleet/{RUN}/parameters_used.yaml"])
def test_a_parameter_file_opens_whole(name):
    written = yaml.safe_load((OLD / name).read_text())["/**"]["ros__parameters"]
    read = asdict(NodeSettings().updated(**read_parameter_file(OLD / name)))
    assert len(written) > 20
    assert {key: json.loads(json.dumps(read[key])) for key in written} == written


def test_the_map_opens_whole():
    body = (OLD / "map.pcd").read_bytes().partition(b"DATA binary\n")[2]
    prior_map = PriorMap(OLD / "map.pcd")
    assert prior_map.is_2d and len(prior_map.points) == 894
    np.testing.assert_array_equal(prior_map.points, np.frombuffer(body, "<f4").reshape(-1, 3))


def test_the_fleet_is_a_baseline_and_the_map_gives_the_same_poses(fracgm, monday, tmp_path):
    result = fracgm("evaluate", monday, *FLAGS, "--baseline", OLD / "fleet", "--out", tmp_path)
    old, new = ({r["run"]: r for r in rows(f / "summary.csv")} for f in (OLD / "fleet", tmp_path))
    assert result.code == 0 and old.keys() == new.keys()
    for run, row in old.items():
        assert [*new[run]][: len(row)] == [*row]
        for name in "accepted_rate", "success_rate", "ape_m", "latency_ms":
            assert new[run][f"baseline_{name}"] == row[name]
    before, now = (f / RUN for f in (OLD / "fleet", tmp_path))
    keys = [json.loads((folder / "metrics.json").read_text()) for folder in (before, now)]
    assert keys[0].keys() <= keys[1].keys()
    assert keys[0]["localization"].keys() <= keys[1]["localization"].keys()
    poses = [read_trajectory(folder / "trajectory.tum")[1][-1] for folder in (before, now)]
    np.testing.assert_allclose(*poses, atol=0.03)


def test_resume_runs_again_what_it_cannot_vouch_for(fracgm, monday, tmp_path):
    out = shutil.copytree(OLD / "fleet", tmp_path / "fleet")
    result = fracgm("evaluate", monday, *FLAGS, "--resume", "--out", out)
    assert result.code == 0 and "Ran 2 of 2" in result.out
