"""Compiles every kernel, or loads it from the cache, before the first real scan arrives."""

from __future__ import annotations

from functools import cache

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.builder import MapBuilder
from fracgm_ros.mapping.moved import clear_ranges, drop_passed
from fracgm_ros.modes.head_start import head_start, run_solver_kernels
from fracgm_ros.modes.settings import NodeSettings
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

    Of `settings`, only `features` and `threads` count; and a mode that draws no grid, which then
    does not wait for those kernels.
    """
    _warm_up(settings.features, settings.threads)
    if not isinstance(settings, NodeSettings) or settings.mode == "map":
        _draw_grids()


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
    outline = _outline()
    Odometry().add(outline, 0.0)
    register_scans(Scan(outline, settings), Scan(outline, settings), settings)


def _draw_map() -> None:
    points = np.zeros((0, 3))
    drop_passed(np.eye(4), points, clear_ranges(np.eye(3), False), 0.0, False, np.zeros(0, bool))


@cache
def _draw_grids() -> None:
    for scan in _hills(), _outline():
        odometry, builder = Odometry(_VOXEL_SIZE), MapBuilder()
        odometry.add(scan, 0.0)
        assert odometry.latest is not None
        builder.take(odometry.latest, None)
        found = builder.finish()
        assert found is not None and found.drawn


def _hills() -> Array:
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 2000))
    return np.column_stack([x, y, 0.3 * np.sin(4 * x * y + 3 * x) + 0.2 * np.cos(5 * y) - 2])


def _outline() -> Array:
    angles = np.linspace(0, 5, 200)
    ranges = 2 + np.sin(3 * angles)
    return np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles)])
