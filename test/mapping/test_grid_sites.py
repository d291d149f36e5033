"""Whole sites of the benchmark, and real recordings."""

import numpy as np
import pytest
from grid_support import Cells
from scipy.spatial.transform import Rotation

from benchmarks.grids.runs import run_site
from fracgm_ros import Mapper, read_cloud
from fracgm_ros.evaluation.metrics import fit_rigidly
from fracgm_ros.geometry import transform_points
from fracgm_ros.io.map_yaml import read_map_yaml
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED


def test_a_site_with_a_ramp_a_kerb_a_drop_furniture_and_people():
    outcome = run_site(3)
    score = outcome.saved
    assert outcome.tilt_degrees < 1 and not outcome.is_warned_of
    assert score.marked > 0.99 * score.outline and score.free > 0.95 * score.floor
    assert score.dangerous == 0 < outcome.sliced.dangerous


def saved(folder, scans, file, turn=None):
    mapper, turn = Mapper(), np.eye(3) if turn is None else turn
    for name, stamp in zip(
        sorted(folder.glob("scans/*"))[scans], np.loadtxt(folder / "times.txt")[scans], strict=True
    ):
        mapper.add(read_cloud(name) @ turn, stamp)
    origin = mapper.save(file)
    return dict(zip(*mapper.trajectory(), strict=True)), origin, Cells(read_map_yaml(file))


def test_a_real_lidar_that_is_tilted_gives_the_grid_that_it_does_upright(data, tmp_path):
    turn = Rotation.from_euler("y", 18, degrees=True).as_matrix()
    folder, scans = data / "long" / "nclt", slice(70)
    *one, upright = saved(folder, scans, tmp_path / "upright.yaml")
    *other, tilted = saved(folder, scans, tmp_path / "tilted.yaml", turn)
    stamps = sorted(one[0].keys() & other[0].keys())
    path, poses = (origin @ [by_stamp[s] for s in stamps] for by_stamp, origin in (one, other))
    T = fit_rigidly(path[:, :3, 3], poses[:, :3, 3])
    assert T[2, 2] > np.cos(np.radians(2.5))
    obstacles = transform_points(T, upright.grid.occupied_points())[:, :2]
    is_near = np.linalg.norm(obstacles[:, None] - poses[::5, :2, 3], axis=2).min(axis=1) < 15
    assert is_near.sum() > 3000 and tilted.marked(obstacles[is_near]) > 0.85
    assert tilted.share(FREE, poses[:, :2, 3]) > 0.95


def test_a_real_camera_over_a_table_shows_it_and_says_that_it_saw_too_little_floor(data, tmp_path):
    with pytest.warns(UserWarning, match="not fit to drive on"):
        *_, cells = saved(data / "field" / "kitchen", slice(0, 60), tmp_path / "map.yaml")
    assert np.sum(cells.grid.cells == OCCUPIED) * cells.grid.resolution**2 > 0.3
