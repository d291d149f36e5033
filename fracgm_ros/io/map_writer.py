"""Nav2's map.yaml and its image, written as its map saver's trinary mode does."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import yaml

from fracgm_ros.geometry import Array
from fracgm_ros.io.map_yaml import FREE_THRESHOLD
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, OCCUPIED_PERCENT, OccupancyGrid

# The map saver's shades.
BLACK, GREY, WHITE = 0, 205, 254


def image_of(path: Path) -> Path:
    """Return the name of the image beside a map.yaml."""
    return path.with_suffix(".pgm")


def shades_of(grid: OccupancyGrid) -> Array:
    """Return the grid as a uint8 image, whose first row is the map's last."""
    shades = np.full(grid.cells.shape, GREY, np.uint8)
    shades[grid.cells == FREE], shades[grid.cells == OCCUPIED] = WHITE, BLACK
    return shades[::-1]


def encode_grid(path: Path, grid: OccupancyGrid, comments: Iterable[str] = ()) -> dict[Path, bytes]:
    """Return the image, and the map.yaml at `path` that names it and ends with the `comments`."""
    height, width = grid.cells.shape
    metadata = {
        "image": image_of(path).name,
        "mode": "trinary",
        "resolution": grid.resolution,
        "origin": [round(value, 9) for value in grid.origin],
        "negate": 0,
        "occupied_thresh": OCCUPIED_PERCENT / 100,
        "free_thresh": FREE_THRESHOLD,
    }
    text = yaml.safe_dump(metadata, sort_keys=False, default_flow_style=None, allow_unicode=True)
    text += "".join(f"# {line}\n" for line in comments)
    image = f"P5\n{width} {height}\n255\n".encode() + shades_of(grid).tobytes()
    return {image_of(path): image, path: text.encode()}
