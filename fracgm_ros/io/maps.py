"""Maps on disk: one cloud file, a folder of tiles, or Nav2's map.yaml."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.cloud_files import CLOUD_SUFFIXES, TABLE_SUFFIXES, read_cloud
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.map_yaml import is_map_yaml, read_map_yaml, read_metadata
from fracgm_ros.io.occupancy_grid import OccupancyGrid
from fracgm_ros.io.point_counts import check_point_limit


def read_map(path: Path) -> Array:
    """Return a map's (N, 3) points. Tiles must share one frame. Raises InputError."""
    return load_map(path)[0]


def load_map(path: Path) -> tuple[Array, OccupancyGrid | None]:
    """Return a map's (N, 3) points and, for a Nav2 map, its cells. Raises InputError."""
    path = path.expanduser()
    with errors_about(path):
        if is_map_yaml(path):
            grid = read_map_yaml(path)
            return grid.occupied_points(), grid
    files = map_files(path)
    check_point_limit(path, files)
    tiles = [read_cloud(file) for file in files]
    return tiles[0] if len(tiles) == 1 else np.concatenate(tiles), None


def map_files(path: Path) -> list[Path]:
    """Return the files that a map is read from. Raises InputError."""
    path = path.expanduser()
    with errors_about(path):
        if is_map_yaml(path):
            return [path, read_metadata(path).image]
        if not path.is_dir():
            return [path]
        files = [f for f in sorted(path.iterdir()) if f.suffix.lower() in CLOUD_SUFFIXES]
        files = [file for file in files if not file.name.startswith(".")]
        if not files:
            raise InputError(f"holds no cloud files; known: {' '.join(CLOUD_SUFFIXES)}")
    # Beside other clouds, tables are notes or an index.
    return [file for file in files if file.suffix.lower() not in TABLE_SUFFIXES] or files
