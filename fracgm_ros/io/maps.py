"""Maps on disk: one cloud file, a folder of tiles, or Nav2's map.yaml."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import MAX_POINTS, Array
from fracgm_ros.io.cloud_files import CLOUD_SUFFIXES, TABLE_SUFFIXES, read_cloud
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.occupancy_grid import MAP_SUFFIXES, read_map_yaml


def read_map(path: Path) -> Array:
    """Return a map's (N, 3) points. Tiles must share one frame. Raises InputError."""
    path = path.expanduser()
    if path.suffix.lower() in MAP_SUFFIXES:
        with errors_about(path):
            return read_map_yaml(path)
    if not path.is_dir():
        return read_cloud(path)
    with errors_about(path):
        files = [f for f in sorted(path.iterdir()) if f.suffix.lower() in CLOUD_SUFFIXES]
        files = [file for file in files if not file.name.startswith(".")]
        # Beside other clouds, tables are notes or an index.
        files = [file for file in files if file.suffix.lower() not in TABLE_SUFFIXES] or files
        if not files:
            raise InputError(f"holds no cloud files; known: {' '.join(CLOUD_SUFFIXES)}")
    tiles: list[Array] = []
    for file in files:
        tiles.append(read_cloud(file))
        if sum(map(len, tiles)) > MAX_POINTS:
            raise InputError(f"{path}: is past the limit of {MAX_POINTS} points; downsample it")
    return np.concatenate(tiles)
