"""Compiles every kernel, or loads it from the cache, before the first real scan arrives."""

from __future__ import annotations

from functools import cache

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.moved import clear_ranges, drop_passed
from fracgm_ros.mapping.occupancy import count_rays
from fracgm_ros.modes.head_start import head_start, run_solver_kernels
from fracgm_ros.odometry import Odometry
from fracgm_ros.registration.clouds import register_scans
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.deskewing import SweepPath
from fracgm_ros.tracking.kernels import count_clearly_facing, count_facing, ignore_grazing
from fracgm_ros.tracking.preintegration import preintegrate

# Metres: the made-up scene is 20 voxels wide, enough for every stage to run.
_VOXEL_SIZE = 0.1


def warm_up(settings: Settings) -> None:
    """Run every kernel once, so that nothing compiles later, whichever settings change.

    Of `settings`, only `features` and `threads` count.
    """
    _warm_up(settings.features, settings.threads)


@cache
def _warm_up(features: str, threads: int) -> None:
    settings = Settings(features=features, threads=threads)
    with head_start(settings):
        _register_clouds(Settings(_VOXEL_SIZE))
        _track_scans(Settings(_VOXEL_SIZE))
        _draw_map()
        run_solver_kernels()
    if settings.features != "native":
        _register_clouds(Settings(_VOXEL_SIZE, features=settings.features))


def _register_clouds(settings: Settings) -> None:
    hills = _hills()
    scan = Scan(hills, settings)
    register_scans(Scan(hills[::2], settings), scan, settings)
    scan.pyramid(_VOXEL_SIZE, "estimated")


def _track_scans(settings: Settings) -> None:
    hills, odometry = _hills(), Odometry(settings.voxel_size)
    for stamp in 0.0, 0.1:
        odometry.add(hills, stamp, np.linspace(0, 0.1, len(hills)))
    assert odometry.latest is not None
    index, rows = odometry.latest.local_map.index(), np.zeros((1, 4))
    count_facing(np.eye(4), rows, np.zeros(3), np.zeros(1), index)
    count_clearly_facing(rows, 0, np.zeros(6), np.zeros(0, bool))
    ignore_grazing(rows, 0, np.zeros(6), np.zeros(6))
    preintegrate(np.arange(14.0).reshape(2, 7), np.zeros(6), np.zeros(1))
    SweepPath(0.0, 1.0, np.zeros((2, 3, 4)), np.zeros(6)).deskew(rows, np.zeros(6))
    angles = np.linspace(0, 5, 200)
    outline = np.column_stack([np.cos(angles), np.sin(angles)]) * (2 + np.sin(3 * angles))[:, None]
    Odometry().add(outline, 0.0)
    register_scans(Scan(outline, settings), Scan(outline, settings), settings)


def _draw_map() -> None:
    points, cells = np.zeros((0, 3)), np.zeros((0, 2))
    drop_passed(np.eye(4), points, clear_ranges(np.eye(3), False), 0.0, False, np.zeros(0, bool))
    counts, last = np.zeros((1, 1, 2), np.uint16), np.zeros((1, 1), np.int32)
    count_rays(np.zeros(2), cells, cells, 1, counts, last)


def _hills() -> Array:
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 2000))
    return np.column_stack([x, y, 0.3 * np.sin(4 * x * y + 3 * x) + 0.2 * np.cos(5 * y) - 2])
