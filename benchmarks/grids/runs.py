"""One site mapped by one sensor, and the scores of its grids."""

from __future__ import annotations

import copy
import math
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.grids.scoring import HARMFUL, TALL, Score, Truth
from benchmarks.grids.sites import SENSORS, Robot, Site
from fracgm_ros import Mapper
from fracgm_ros.evaluation.metrics import fit_rigidly
from fracgm_ros.geometry import Array, transform_points
from fracgm_ros.io.map_yaml import read_map_yaml
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from fracgm_ros.mapping.grid.drawing import GridDrawing
from fracgm_ros.mapping.grid.ground import Heights

# Metres: the cells of the grid by height.
SLICE_CELL = 0.1


class Outcome(NamedTuple):
    """The scores of a site's grids, and how well the first of them was tracked and levelled.

    Attributes:
        saved: of what `Mapper.save` writes, with defaults and no `origin`.
        placed: of the same scans at their true poses.
        sliced: of the usual grid by height, from all scans at their true poses.
    """

    sensor: str
    saved: Score
    placed: Score
    sliced: Score
    worst_metres: float
    tilt_degrees: float
    is_warned_of: bool


def run_site(seed: int) -> Outcome:
    """Map a site. The sensors take turns by the seed."""
    sensor, site, mapper = [*SENSORS][seed % len(SENSORS)], Site(seed), Mapper()
    truth, poses, clouds = Truth(site), {}, []
    for scan in Robot.random(SENSORS[sensor], seed).drive(site, seed):
        truth.see(scan)
        mapper.add(scan.points, scan.stamp, prior=scan.wheels)
        poses[scan.stamp] = scan.pose
        clouds.append(transform_points(scan.pose, scan.points).astype(np.float32))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        origin = mapper.save(Path(folder, "map.yaml"))
        grid = read_map_yaml(Path(folder, "map.yaml"))
    stamps, estimates = mapper.trajectory()
    estimates, true = origin @ estimates, np.array([poses[stamp] for stamp in stamps])
    T_map_world = fit_rigidly(true[:, :3, 3], estimates[:, :3, 3])
    errors = np.linalg.norm((T_map_world @ true - estimates)[:, :3, 3], axis=1)
    tilt = math.degrees(math.acos(min(estimates[0, 2, :3] @ true[0, 2, :3], 1.0)))
    others = _at_true_poses(mapper, poses, grid.resolution), _by_height(np.vstack(clouds))
    scores = truth.score(grid, T_map_world), *(truth.score(each, np.eye(4)) for each in others)
    return Outcome(sensor, *scores, float(errors.max()), tilt, bool(said))


def _at_true_poses(mapper: Mapper, poses: dict[float, Array], resolution: float) -> OccupancyGrid:
    found = mapper._builder.finish()
    assert found is not None
    scans = [copy.copy(scan) for scan in found.grid_scans]
    for number, scan in enumerate(scans):
        scan.key, scan.offset = number, np.eye(4)
    drawing = GridDrawing(resolution, Heights.of(mapper.settings))
    return drawing.draw(scans, np.array([poses[scan.stamp] for scan in scans]), "the truth").grid


def _by_height(points: Array) -> OccupancyGrid:
    """A cell is occupied if three points lie between two heights, and free if lower ones do."""
    corner = points[:, :2].min(axis=0)
    columns, rows = ((points[:, :2] - corner) / SLICE_CELL).astype(int).T
    cells = np.full((rows.max() + 1, columns.max() + 1), UNKNOWN, np.int8)
    flat, heights = np.ravel_multi_index((rows, columns), cells.shape), points[:, 2]
    cells.flat[flat[np.abs(heights) < HARMFUL]] = FREE
    counts = np.bincount(flat[(heights >= HARMFUL) & (heights < TALL)], minlength=cells.size)
    cells.flat[counts >= 3] = OCCUPIED
    return OccupancyGrid(cells, SLICE_CELL, (*corner.tolist(), 0.0))
