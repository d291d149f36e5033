import json
import signal

import bag_writing
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fracgm_ros import read_cloud
from fracgm_ros.cli.main import main
from fracgm_ros.evaluation.runs import Run
from fracgm_ros.geometry import invert, rigid
from fracgm_ros.io.g2o import read_g2o
from fracgm_ros.io.map_yaml import read_map_yaml
from fracgm_ros.io.trajectories import read_trajectory
from fracgm_ros.simulation import scenes
from fracgm_ros.simulation.lidar import Lidar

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


def tum_poses(folder):
    return read_trajectory(folder / "trajectory.tum")[1]


def bag_of(path, poses, solids, lidar, mount=None):
    """With a `mount`, TF has it and the wheels, each just after its scan."""
    messages = []
    for number, pose in enumerate(poses):
        points = lidar.scan(scenes.Scene(solids, None, 0.0), pose, number)
        messages.append(("/points", bag_writing.cloud(number / 10, points)))
        if mount is not None:
            wheels = bag_writing.tf(number / 10, pose @ invert(mount), "odom", "base_link")
            messages += [("/tf_static", bag_writing.tf(0, mount, "base_link", "lidar"))] * (
                not number
            )
            messages.append(("/tf", wheels))
    return bag_writing.write_ros2(path, messages)


def test_the_map_is_in_the_bases_frame_though_tf_comes_after_the_first_scan(fracgm, tmp_path):
    room, mount = scenes.room(), rigid(Rotation.from_euler("z", np.pi / 2).as_matrix(), (0.2, 0, 0))
    poses = room.route(0.1 * np.arange(12)) @ mount
    bag = bag_of(tmp_path / "bag", poses, room.solids, Lidar(1, 360, (0, 0)), mount)
    result = fracgm("map", bag, "--out", tmp_path / "site")
    assert result.code == 0 and "up by the base's frame" in result.out
    np.testing.assert_allclose(tum_poses(tmp_path / "site")[0], mount, atol=1e-6)
    corners = np.abs(read_cloud(tmp_path / "site" / "map.pcd")[:, :2] - (0, 2)).max(axis=0)
    assert corners == pytest.approx((7, 5), abs=0.1)


def test_a_real_scanner_that_is_turned_on_its_base(fracgm, data, tmp_path):
    assert fracgm("map", data / "planar" / "bag", "--out", tmp_path).code == 0
    assert abs(tum_poses(tmp_path)[0, 1, 0]) == pytest.approx(1, abs=0.01)


def test_the_cloud_the_grid_and_the_trajectory_are_turned_upright_together(fracgm, tmp_path):
    room, mount = scenes.room(), rigid(Rotation.from_euler("y", 0.3).as_matrix())
    poses, site = room.route(0.25 * np.arange(24)) @ mount, tmp_path / "site"
    bag = bag_of(tmp_path / "bag", poses, room.solids, Lidar(32, 240, (-30.0, 30.0)))
    result = fracgm("map", bag, "--out", site, "--min-obstacle-height=0.1")
    assert result.code == 0 and "up by the ground and the path" in result.out
    assert metrics_in(site)["mapping"]["faults"] == []
    np.testing.assert_allclose(tum_poses(site)[:, 2], poses[:, 2] - (0, 0, 0, 1), atol=0.02)
    assert np.ptp(np.quantile(read_cloud(site / "map.pcd")[:, 2], (0.01, 0.1))) < 0.03
    corners = np.abs(read_map_yaml(site / "map.yaml").occupied_points()[:, :2] - (0, 2)).max(axis=0)
    assert corners == pytest.approx((7, 5), abs=0.2)


def test_a_grid_that_is_unfit_is_the_commands_last_word(fracgm, tmp_path):
    room = scenes.room()
    bag = bag_of(
        tmp_path / "bag", room.route(0.1 * np.arange(5)), room.solids, Lidar(16, 360, (0, 15))
    )
    result = fracgm("map", bag, "--out", tmp_path / "site")
    assert result.code == 0 and "not fit to drive on" in result.last
    assert 'class="alarm">The grid is not fit' in (tmp_path / "site" / "report.html").read_text()


def test_a_wide_map_has_the_cells_that_were_asked_for(fracgm, tmp_path):
    """Its scans reach so far that a grid around all of them would be huge."""
    street = scenes.street(40)
    bag = bag_of(
        tmp_path / "bag", street.route(np.arange(6.0)), street.solids, Lidar(16, 360, (-8, 12))
    )
    result = fracgm("map", bag, "--map-resolution=0.02", "--out", tmp_path / "site")
    assert "cells of 0.02 m" in result.out
    assert read_map_yaml(tmp_path / "site" / "map.yaml").resolution == 0.02
