"""Where a scan was probably taken from, for clouds whose frame is not their sensor's."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.range_image import (
    MAX_HALF_WIDTH,
    NOTHING,
    PIXELS,
    classify_by_range,
    draw,
    project,
)
from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array

# Viewpoints tried first, as (distance from the centre in cloud radii, number of directions).
SHELLS = ((0.5, 12), (1.2, 30), (2.2, 40))
# The best is then moved by these distances in turn, in cloud radii; the sign alternates the
# directions that are tried.
MOVES = (0.5, -0.35, 0.25, -0.12)
DIRECTIONS_PER_MOVE = 8
# Under this cosine between ray and normal, sensors return few points.
GRAZING_COSINE = 0.3


def find_viewpoint(
    surfels: Array, spacing: float, radius: float, thorough: bool = True
) -> tuple[Array, float]:
    """Return the (3,) viewpoint of least `viewpoint_cost` for centred surfels, and that cost."""

    def best_of(viewpoints: Array) -> tuple[Array, float]:
        costs = [viewpoint_cost(surfels, spacing, viewpoint) for viewpoint in viewpoints]
        return viewpoints[np.argmin(costs)], min(costs)

    shells = [far * _directions(count if thorough else count // 3) for far, count in SHELLS]
    best = best_of(radius * np.vstack(shells))
    for move in MOVES if thorough else MOVES[:1]:
        moved = best_of(best[0] + radius * move * _directions(DIRECTIONS_PER_MOVE))
        best = moved if moved[1] < best[1] else best
    return best


def viewpoint_cost(surfels: Array, spacing: float, viewpoint: Array) -> float:
    """Return how unlike a scan the (N, 6) surfels, `spacing` apart, look from `viewpoint`.

    From its own sensor a scan hides nothing of itself, shows little at a grazing angle, and has
    few rims, because objects cover the shadows that they cast. The cost adds the shares of surfels
    that are hidden, grazed and on a rim.
    """
    pixels = draw(surfels, viewpoint, spacing / 2)
    hidden = classify_by_range(np.eye(4)[None], surfels, surfels, viewpoint, pixels, spacing)[0, 2]
    return float(hidden + _grazed_or_on_rim(surfels, viewpoint, pixels, spacing / 2)) / len(surfels)


def _directions(count: int) -> Array:
    """Return (count, 3) unit vectors spread evenly, on a Fibonacci spiral."""
    height = 1 - (2 * np.arange(count) + 1) / count
    azimuth = np.arange(count) * math.pi * (3 - math.sqrt(5))
    width = np.sqrt(1 - height**2)
    return np.column_stack([width * np.cos(azimuth), width * np.sin(azimuth), height])


@kernel
def _grazed_or_on_rim(surfels: Array, origin: Array, pixels: Array, radius: float) -> float:
    """Sum ``max(0, 1 - |cos| / GRAZING_COSINE)``, plus 1 for an empty pixel beside the surfel."""
    total = 0.0
    for i in range(len(surfels)):
        x, y, z = surfels[i, 0] - origin[0], surfels[i, 1] - origin[1], surfels[i, 2] - origin[2]
        facing = abs(surfels[i, 3] * x + surfels[i, 4] * y + surfels[i, 5] * z)
        total += max(0.0, 1.0 - facing / (GRAZING_COSINE * math.sqrt(x * x + y * y + z * z)))
        face, u, v, zoom = project(x, y, z)
        row, column, step = int(u), int(v), int(2.0 * min(radius * zoom, MAX_HALF_WIDTH) + 1.0)
        on_rim = False
        for down, right in ((step, 0), (-step, 0), (0, step), (0, -step)):
            if 0 <= row + down < PIXELS and 0 <= column + right < PIXELS:
                on_rim |= pixels[face, row + down, column + right] == NOTHING
        total += on_rim
    return total
