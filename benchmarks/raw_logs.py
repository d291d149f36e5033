"""Localisation over whole raw 2D logs with their wheels, in maps of all or part of the building."""

from __future__ import annotations

import math
import time
from argparse import Namespace

import numba
import numpy as np

from benchmarks.mapping import LOGS, RIGHT_ANGLE, RIGHT_DISTANCE, Row, rows_of
from benchmarks.parts import announced, make_parser
from benchmarks.tables import print_table
from fracgm_ros import Localizer
from fracgm_ros.geometry import Array, pose_error, transform_points
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.modes.warmup import warm_up
from fracgm_ros.settings import Settings

# Metres; and the share of the scans that reach a cell that must end in it to make it an obstacle.
CELL, OCCUPIED_SHARE = 0.05, 0.25
# Wrong with confidence: off by this many metres or degrees, and by this many stated deviations.
WRONG_DISTANCE, WRONG_ANGLE, WRONG_SIGMAS = 1.0, 20.0, 4.0
# Key frames whose own reference is turned by 10 to 21 degrees.
FAULTY = {"csail": (364, 397, 398, 399)}


@numba.njit
def count_rays(
    start: Array, hits: Array, ends: Array, number: int, counts: Array, last: Array
) -> None:
    """Count the cells of (N, 2) `hits`, and those on the way from `start` to each of `ends`.

    Lengths are in cells. A cell counts once for each `number`, which `last` remembers.
    """
    for i in range(len(hits)):
        row, column = int(hits[i, 1]), int(hits[i, 0])
        if last[row, column] != number and counts[row, column, 1] < 65535:
            last[row, column] = number
            counts[row, column, 0] += 1
            counts[row, column, 1] += 1
    for i in range(len(ends)):
        x, y = ends[i, 0] - start[0], ends[i, 1] - start[1]
        length = math.hypot(x, y)
        for step in range(int(2 * (length - 1))):
            share = step / (2 * length)
            row, column = int(start[1] + share * y), int(start[0] + share * x)
            if last[row, column] != number and counts[row, column, 1] < 65535:
                last[row, column] = number
                counts[row, column, 1] += 1


def drawn_map(key_frames: list[Row]) -> OccupancyGrid:
    """Return the occupancy grid of scans at their reference poses."""
    poses = [row.pose for row in key_frames if row.pose is not None]
    ends = [
        transform_points(T, row.points)[:, :2] for T, row in zip(poses, key_frames, strict=True)
    ]
    everything = np.vstack([*ends, *(T[:2, 3] for T in poses)])
    low = np.floor(everything.min(axis=0)) - 1
    width, height = np.ceil((everything.max(axis=0) + 1 - low) / CELL).astype(int)
    counts, last = np.zeros((height, width, 2), np.uint16), np.zeros((height, width), np.int32)
    for number, (pose, points) in enumerate(zip(poses, ends, strict=True), 1):
        hits = (points - low) / CELL
        count_rays((pose[:2, 3] - low) / CELL, hits, hits, number, counts, last)
    cells = np.where(counts[..., 1] > 0, np.int8(FREE), np.int8(UNKNOWN))
    cells[counts[..., 0] > OCCUPIED_SHARE * counts[..., 1]] = OCCUPIED
    return OccupancyGrid(cells, CELL, (low[0], low[1], 0.0))


def judged(estimate: Array, covariance: Array, truth: Array) -> tuple[bool, bool]:
    """Return whether an estimate is right, and whether it is wrong with confidence."""
    (degrees, metres), shift = pose_error(estimate, truth), (estimate - truth)[:2, 3]
    sigmas = np.sqrt(shift @ np.linalg.solve(covariance[:2, :2], shift))
    is_far = metres > WRONG_DISTANCE and sigmas > WRONG_SIGMAS
    is_turned = degrees > max(WRONG_ANGLE, WRONG_SIGMAS * np.degrees(np.sqrt(covariance[5, 5])))
    return metres <= RIGHT_DISTANCE and degrees <= RIGHT_ANGLE, is_far or is_turned


def follow(name: str, share: float) -> list[float]:
    """From the first key frame's pose: % of scans with an estimate, % right, wrong, CPU ms."""
    rows = rows_of(name)
    keys = [number for number, row in enumerate(rows) if row.pose is not None]
    faulty = {keys[number] for number in FAULTY.get(name, ())}
    grid = drawn_map([rows[number] for number in keys[: round(share * len(keys))]])
    localizer, verdicts, estimates = Localizer(PriorMap(grid)), [], []
    localizer.reset(rows[keys[0]].pose)
    began = time.process_time()
    for number in range(keys[0], keys[-1] + 1):
        row = rows[number]
        step = localizer.add(row.points, row.stamp, prior=row.wheels)
        estimates.append(step.estimate is not None)
        if row.pose is None or number in faulty:
            continue
        if step.estimate is None or step.estimate_covariance is None:
            verdicts.append((False, False))
        else:
            verdicts.append(judged(step.estimate, step.estimate_covariance, row.pose))
    milliseconds = 1e3 * (time.process_time() - began) / len(estimates)
    right, wrong = np.sum(verdicts, axis=0)
    return [100 * float(np.mean(estimates)), 100 * right / len(verdicts), wrong, milliseconds]


def _table(title: str, share: float, options: Namespace) -> None:
    columns = "with an estimate, %", "right, %", "wrong with confidence", "CPU a scan, ms"
    print_table(title, columns, {name: follow(name, share) for name in options.logs}, "{:.4g}")


def whole(options: Namespace) -> None:
    """In a map of all key frames."""
    _table("Whole map", 1.0, options)


def partial(options: Namespace) -> None:
    """In a map of the first 60% of the key frames; all of them are scored."""
    _table("Map of the first 60%", 0.6, options)


def main() -> None:
    parser = make_parser("raw_logs", __doc__, (whole, partial))
    parser.add_argument("--logs", nargs="+", choices=LOGS, default=LOGS)
    options = parser.parse_args()
    warm_up(Settings())
    for part in announced(options.parts):
        part(options)


if __name__ == "__main__":
    main()
