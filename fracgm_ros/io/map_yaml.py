"""Nav2's map.yaml and its image, read to the cells that its map server publishes.

Nav2's releases differ on images with an alpha channel. Here, as in the later ones, a pixel that is
not opaque is unknown.
"""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import HEAD_SIZE, errors_about, one_line
from fracgm_ros.io.occupancy_grid import (
    FREE,
    MAX_CELLS,
    OCCUPIED,
    UNKNOWN,
    OccupancyGrid,
    check_cell_count,
    states_of_bytes,
)
from fracgm_ros.io.yaml_files import yaml_errors, yaml_text

MAP_SUFFIXES = (".yaml", ".yml")
MODES = ("trinary", "scale", "raw")
# yaml-cpp's booleans.
TRUE_WORDS, FALSE_WORDS = ("true", "yes", "y", "on"), ("false", "no", "n", "off")
# For a file without free_thresh: just under the occupancy of 205, the grey of unknown cells.
FREE_THRESHOLD = 0.196
# Pixels converted at once, so that a large image is in memory only once.
STRIP_PIXELS = 4_000_000


@dataclass(frozen=True)
class MapMetadata:
    """What a map.yaml says."""

    image: Path
    resolution: float
    origin: tuple[float, float, float]
    mode: str
    negate: bool
    free_threshold: float
    occupied_threshold: float

    def states(self, white: int) -> Array:
        """Return the (white + 1,) int8 state for each brightness of a pixel."""
        shade = np.arange(white + 1) / white
        if self.mode == "raw":
            raw: Array = states_of_bytes()[np.round(255 * shade).astype(np.uint8)]
            return raw
        occupancy = shade if self.negate else 1 - shade
        states = np.full(white + 1, UNKNOWN, np.int8)
        states[occupancy < self.free_threshold] = FREE
        states[occupancy > self.occupied_threshold] = OCCUPIED
        return states


def is_map_yaml(path: Path) -> bool:
    """Return whether a path is a map.yaml, by its suffix or else by its first lines."""
    if path.suffix.lower() in MAP_SUFFIXES or not path.is_file():
        return path.suffix.lower() in MAP_SUFFIXES
    with path.open("rb") as file:
        return bool(re.search(rb"(?m)^(\xef\xbb\xbf)?image[ \t]*:\s", file.read(HEAD_SIZE)))


def read_map_yaml(path: Path) -> OccupancyGrid:
    """Return the cells of a Nav2 map. Raises InputError and OSError.

    As in Nav2, the grey of unknown cells is free under a free_thresh of 0.25, which the map saver
    writes by default.
    """
    metadata = read_metadata(path)
    with errors_about(metadata.image):
        cells = _read_cells(metadata)
    return OccupancyGrid(cells, metadata.resolution, metadata.origin)


def read_metadata(path: Path) -> MapMetadata:
    """Return the values of a map.yaml. Raises InputError and OSError."""
    keys = _first_values(yaml_text(path))
    needed = "image", "resolution", "origin", "occupied_thresh"
    if missing := [key for key in needed if not keys.get(key)]:
        raise InputError(f"is no Nav2 map: it lacks {', '.join(missing)}")
    origin = keys["origin"]
    if not isinstance(origin, list) or len(origin) != 3:
        raise InputError(f"a map has in its origin three numbers, x, y and yaw; got {origin!r:.80}")
    x, y, yaw = (_number("origin", text) for text in origin)
    mode = str(keys.get("mode", "trinary")).lower()
    if mode not in MODES:
        raise InputError(f"mode must be one of {', '.join(MODES)}, got {mode!r:.40}")
    return MapMetadata(
        path.parent / str(keys["image"]),
        _number("resolution", keys["resolution"]),
        (x, y, yaw),
        mode,
        _is_negated(str(keys.get("negate", "0"))),
        _number("free_thresh", keys.get("free_thresh") or FREE_THRESHOLD),
        _number("occupied_thresh", keys["occupied_thresh"]),
    )


def _first_values(text: str) -> dict[str, Any]:
    """Return the first document's texts and lists of texts. Of two equal keys, the first counts."""

    def scalar(node: yaml.Node) -> str:
        return node.value if isinstance(node, yaml.ScalarNode) else ""

    with yaml_errors():
        root = next(yaml.compose_all(text, yaml.BaseLoader), None)
    pairs = root.value if isinstance(root, yaml.MappingNode) else []
    return {
        scalar(key): [*map(scalar, node.value)] if node.id == "sequence" else scalar(node)
        for key, node in reversed(pairs)
    }


def _number(key: str, text: Any) -> float:
    try:
        return float(text)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be a number with a decimal point, got {text!r:.40}") from None


def _is_negated(text: str) -> bool:
    word = text.strip().lower()
    if word in TRUE_WORDS + FALSE_WORDS:
        return word in TRUE_WORDS
    if not re.fullmatch(r"[-+]?(0x[\da-f]+|\d+(\.0*)?)", word):
        raise InputError(f"negate must be a whole number, true or false, got {text!r:.40}")
    return bool(re.search("[1-9a-f]", word))


def _read_cells(metadata: MapMetadata) -> Array:
    from PIL import Image

    with metadata.image.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            image = Image.open(file)
            width, height = image.size
            check_cell_count(width, height)
            cells, rows = np.empty((height, width), np.int8), max(1, STRIP_PIXELS // width)
            for top in range(0, height, rows):
                strip = image.crop((0, top, width, min(top + rows, height)))
                # An image's first row is the map's last.
                cells[::-1][top : top + rows] = _states_of_pixels(strip, metadata)
        except InputError:
            raise
        except Image.DecompressionBombError as error:
            raise InputError(f"is past the limit of {MAX_CELLS} cells; crop it") from error
        except Exception as error:  # Pillow's decoders share no base class.
            raise InputError(f"is truncated or no image: {one_line(error)}") from error
    return cells


def _states_of_pixels(image: Any, metadata: MapMetadata) -> Array:
    """A colour's brightness is the mean of its red, green and blue."""
    states: Array
    if image.mode.startswith("I"):  # 16 bits
        states = metadata.states(65535).take(np.asarray(image), mode="clip")
    elif image.mode == "L" and "transparency" not in image.info:
        states = metadata.states(255).take(np.asarray(image))
    else:
        red, green, blue, alpha = np.moveaxis(np.asarray(image.convert("RGBA")), 2, 0)
        states = metadata.states(3 * 255).take(red.astype(np.uint16) + green + blue)
        if metadata.mode != "raw":
            states[alpha < 255] = UNKNOWN
    return states
