import json
import signal

import numpy as np
import pytest

from fracgm_ros import read_cloud
from fracgm_ros.cli.main import main
from fracgm_ros.evaluation.runs import Run
from fracgm_ros.io.g2o import read_g2o
from fracgm_ros.io.map_yaml import read_map_yaml

TRUTH = "--ground-truth=/ground_truth"
ROOM = "--scene=room", "--speed=3", "--distort"


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    """Two laps of a room by a robot with a 2D scanner, wheels and an IMU."""
    path = tmp_path_factory.mktemp("laps") / "bag"
    flags = "--scanner=2d", "--columns=360", "--scans=85", "--wheels", "--imu"
    assert main(["simulate", str(path), *ROOM, *flags]) == 0
    return path


def metrics_in(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_a_bag_becomes_a_map_to_localise_in(fracgm, bag, tmp_path):
    site = tmp_path / "site"
    result = fracgm("map", bag, TRUTH, "--map-resolution=0.05", "--out", site)
    assert result.code == 0, result.err
    metrics = metrics_in(site)
    assert metrics["settings"]["prior_frame"] == "odom" and metrics["ape"]["rmse"] < 0.03
    graph, made = read_g2o(site / "graph.g2o"), metrics["mapping"]
    assert made["loops"] > 0 and len(graph.edges) == made["key_frames"] - 1 + made["loops"]
    assert read_map_yaml(site / "map.yaml").resolution == 0.05
    assert "data:image/png" in (site / "report.html").read_text()
    for name in "map.yaml", "map.pcd":
        assert (
            fracgm("evaluate", bag, TRUTH, "--map", site / name, "--out", tmp_path / name).code == 0
        )
        found = metrics_in(tmp_path / name)
        assert found["accepted_rate"] > 0.9 and found["ape"]["rmse"] < 0.06
    again = fracgm("map", bag, "--out", site)
    assert again.code == 2 and "--overwrite" in again.last


def test_an_interrupted_run_keeps_its_map_beside_the_earlier_one(
    fracgm, bag, tmp_path, monkeypatch
):
    (tmp_path / "map.pcd").write_text("earlier")
    add = Run.add

    def add_and_interrupt(run, *arguments, **keywords):
        add(run, *arguments, **keywords)
        if len(run._log.scans) == 10:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "add", add_and_interrupt)
    assert fracgm("map", bag, "--out", tmp_path, "--overwrite").code == 130
    assert (tmp_path / "map.pcd").read_text() == "earlier"
    assert len(read_cloud(tmp_path / "partial" / "map.pcd")) > 100
    assert metrics_in(tmp_path / "partial")["scans"] == 10


def test_no_map_is_written_into_its_recording_or_without_a_scan(fracgm, bag, tmp_path):
    inside = fracgm("map", bag, "--out", bag / "site", "--overwrite")
    assert inside.code == 2 and "never written to" in inside.last
    empty = fracgm("map", bag, "--out", tmp_path / "site", "--max-range=0.01")
    assert empty.code == 2 and "gives no map" in empty.last
    assert not (tmp_path / "site").exists()


@pytest.mark.parametrize("mode", ["sequential", "map"])
def test_a_saved_map_is_deskewed(fracgm, tmp_path, mode):
    fracgm("simulate", tmp_path / "bag", *ROOM, "--scans=8", "--columns=360")
    flags = "--save-map", tmp_path / "map.pcd", "--mode", mode, "--out", tmp_path / "out"
    assert fracgm("evaluate", tmp_path / "bag", *flags, "--base-frame=lidar").code == 0
    cloud = read_cloud(tmp_path / "map.pcd")
    walls = cloud[(np.abs(cloud[:, 0]) > 6.7) & (np.abs(cloud[:, 1] - 2) < 4)]
    assert len(walls) > 500
    assert np.quantile(np.abs(np.abs(walls[:, 0]) - 7), 0.9) < 0.08
