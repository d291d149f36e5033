"""2D maps as points: Nav2's map.yaml with its image, and nav_msgs/OccupancyGrid."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import decode, errors_about, one_line
from fracgm_ros.io.trajectories import pose_of

GRID_TYPE = "nav_msgs/msg/OccupancyGrid"
MAP_SUFFIXES = (".yaml", ".yml")
# Percent from which a grid's cell is an obstacle: Nav2's usual occupied_thresh.
OCCUPIED = 65
MODES = ("trinary", "scale", "raw")


def read_grid(message: Any) -> Array:
    """Return the (N, 3) points, at z = 0, of an OccupancyGrid's obstacles. Raises InputError."""
    info, cells = message.info, np.asarray(message.data, np.int8)
    if len(cells) != info.width * info.height:
        raise InputError(f"the grid has {len(cells)} cells, not {info.width} x {info.height}")
    try:
        origin = pose_of(info.origin)
    except ValueError:  # A quaternion that was left at 0.
        origin = np.eye(4)
        origin[:2, 3] = info.origin.position.x, info.origin.position.y
    is_occupied = ((cells >= OCCUPIED) & (cells <= 100)).reshape(info.height, info.width)
    yaw = math.atan2(origin[1, 0], origin[0, 0])
    return _obstacles(is_occupied, float(info.resolution), (*origin[:2, 3], yaw))


def read_map_yaml(path: Path) -> Array:
    """Return the (N, 3) points, at z = 0, of a Nav2 map's obstacles. Raises InputError."""
    try:
        # As text: YAML 1.1 would take 5e-2 for a word.
        keys = yaml.load(decode(path.read_bytes()), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"is not valid YAML: {one_line(error)}") from error
    needed = "image", "resolution", "origin", "occupied_thresh"
    if missing := [key for key in needed if not (isinstance(keys, dict) and keys.get(key))]:
        raise InputError(f"is no Nav2 map: it lacks {', '.join(missing)}")
    mode, negate = str(keys.get("mode", "trinary")).lower(), str(keys.get("negate", "0")).lower()
    try:
        resolution, threshold = float(keys["resolution"]), float(keys["occupied_thresh"])
        x, y, yaw = map(float, keys["origin"] if isinstance(keys["origin"], list) else [])
    except (TypeError, ValueError) as error:
        raise InputError(
            "resolution and occupied_thresh must be numbers, and origin three"
        ) from error
    if mode not in MODES or negate not in ("0", "1", "false", "true"):
        raise InputError(f"mode must be one of {', '.join(MODES)}, and negate 0 or 1")
    shade, is_opaque = _read_image(path.parent / str(keys["image"]))
    if mode == "raw":
        percent = np.round(255 * shade)
        is_occupied = (percent >= OCCUPIED) & (percent <= 100)
    else:
        is_occupied = ((shade if negate in ("1", "true") else 1 - shade) > threshold) & is_opaque
    return _obstacles(is_occupied[::-1], resolution, (x, y, yaw))


def _read_image(path: Path) -> tuple[Array, Array]:
    """Return each pixel's shade, from 0 for black to 1, and whether it is opaque."""
    from PIL import Image

    with errors_about(path), path.open("rb") as file:
        try:
            image = Image.open(file)
            if image.mode.startswith("I"):  # 16 bits
                return np.asarray(image) / 65535, np.array(True)
            grey = image.mode in ("1", "L", "LA")
            pixels = np.asarray(image.convert("LA" if grey else "RGBA"))
        except Exception as error:  # Pillow's decoders share no base class.
            raise InputError(f"is truncated or no image: {one_line(error)}") from error
    return pixels[..., :-1].mean(axis=2, dtype=np.float32) / 255, pixels[..., -1] == 255


def _obstacles(is_occupied: Array, resolution: float, origin: tuple[float, ...]) -> Array:
    """Return the middles of the occupied cells; row 0 lies at `origin`: x, y and yaw."""
    if not (resolution > 0 and math.isfinite(resolution + sum(origin))):
        raise InputError(f"the map's resolution is {resolution:g} and its origin {origin}")
    rows, columns = np.nonzero(is_occupied)
    if not len(rows):
        raise InputError("the map is empty: none of its cells is occupied")
    x, y, yaw = origin
    places = complex(x, y) + resolution * np.exp(1j * yaw) * (columns + 0.5 + 1j * (rows + 0.5))
    return np.column_stack([places.real, places.imag, np.zeros(len(places))])
