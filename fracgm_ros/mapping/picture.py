"""A map seen from above, with the way that was taken and the loops that were closed."""

from __future__ import annotations

import io
import math

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.io.map_writer import BLACK, GREY, WHITE, shades_of
from fracgm_ros.mapping.finished import FinishedMap

# Pixels along the longer side, at most; a small map is enlarged to about half of that.
LONGEST_SIDE = 2000
# The report's blue and orange.
PATH_COLOUR, LOOP_COLOUR = "#0a67c2", "#d9730d"


def picture_of(found: FinishedMap) -> bytes:
    """Return a PNG file."""
    from PIL import Image, ImageDraw

    grid = found.drawn.grid
    shades = _shrunk(shades_of(grid), factor := math.ceil(max(grid.cells.shape) / LONGEST_SIDE))
    zoom = max(LONGEST_SIDE // 2 // max(shades.shape), 1)
    image = Image.fromarray(shades.repeat(zoom, 0).repeat(zoom, 1)).convert("RGB")

    def pixels(poses: Array) -> list[float]:
        columns, rows = ((poses[:, :2, 3] - grid.origin[:2]) / grid.resolution).T
        places = np.column_stack([columns, len(grid.cells) - rows]) * zoom / factor
        return [*places.ravel().tolist()]

    pen, file = ImageDraw.Draw(image), io.BytesIO()
    for ends in found.loops:
        line = pixels(found.key_poses[ends])
        pen.line(line, LOOP_COLOUR, 1)
        pen.ellipse((line[2] - 2, line[3] - 2, line[2] + 2, line[3] + 2), LOOP_COLOUR)
    pen.line(pixels(found.poses), PATH_COLOUR, 2)
    image.save(file, "PNG")
    return file.getvalue()


def _shrunk(shades: Array, factor: int) -> Array:
    """Join squares of pixels. One occupied cell makes its square black, so that no wall is lost."""
    padded = np.pad(shades, [(0, -size % factor) for size in shades.shape], constant_values=GREY)
    squares = padded.reshape(len(padded) // factor, factor, -1, factor)
    shrunk = np.where((squares == WHITE).any(axis=(1, 3)), WHITE, GREY).astype(np.uint8)
    shrunk[(squares == BLACK).any(axis=(1, 3))] = BLACK
    return shrunk
