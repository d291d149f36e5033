"""The range image: what a sensor saw in each direction. In front of that is free space."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Pixels along the edge of each face of the cube map: about one degree each.
PIXELS = 96
# Half the width of a drawn surfel, in voxels: enough to leave no gaps between neighbours.
SURFEL_RADIUS = 1.0
# Pixels. A surfel right in front of the sensor hides no more than this to each side.
MAX_HALF_WIDTH = PIXELS / 8
NOTHING = 0
IN_FRONT, ON, BEHIND, UNSEEN = range(4)


class RangeImage(NamedTuple):
    """A cube map around `origin`. A pixel holds the number of its nearest surfel, plus one."""

    surfels: Array
    origin: Array
    pixels: Array


def render(surfels: Array, origin: Array, voxel_size: float) -> RangeImage:
    """Return the range image of (N, 6) surfels from `origin`."""
    return RangeImage(surfels, origin, draw(surfels, origin, SURFEL_RADIUS * voxel_size))


@helper
def project(x: float, y: float, z: float) -> tuple[int, float, float, float]:
    """Return the face that a direction meets, its row and column there, and pixels per length."""
    if abs(x) >= abs(y) and abs(x) >= abs(z):
        face, depth, u, v = 0, x, y, z
    elif abs(y) >= abs(z):
        face, depth, u, v = 2, y, x, z
    else:
        face, depth, u, v = 4, z, x, y
    zoom = (PIXELS / 2 - 1e-6) / (abs(depth) + 1e-30)
    return face + (depth < 0), u * zoom + PIXELS / 2, v * zoom + PIXELS / 2, zoom


@kernel
def draw(surfels: Array, origin: Array, radius: float) -> Array:
    """Draw each surfel as a square; the nearest wins, so edges err toward less free space."""
    pixels = np.zeros((6, PIXELS, PIXELS), np.uint32)
    closeness = np.zeros((6, PIXELS, PIXELS), np.float32)
    for i in range(len(surfels)):
        x, y, z = surfels[i, 0] - origin[0], surfels[i, 1] - origin[1], surfels[i, 2] - origin[2]
        face, u, v, zoom = project(x, y, z)
        close = np.float32(1.0 / (x * x + y * y + z * z))
        half = min(max(radius * zoom - 0.5, 0.0), MAX_HALF_WIDTH)
        left, right = np.uint64(max(v - half, 0.0)), np.uint64(min(v + half + 1.0, PIXELS))
        for row in range(np.uint64(max(u - half, 0.0)), np.uint64(min(u + half + 1.0, PIXELS))):
            for column in range(left, right):
                if close > closeness[face, row, column]:
                    closeness[face, row, column], pixels[face, row, column] = close, i + 1
    return pixels


@kernel
def classify_by_range(
    poses: Array, samples: Array, surfels: Array, origin: Array, pixels: Array, margin: float
) -> Array:
    """Count, for each (4, 4) pose, the moved samples in front of, on and behind what was seen.

    Samples in empty pixels are not counted. Returns (H, 3).
    """
    counts = np.zeros((len(poses), 4))
    for h in range(len(poses)):
        T = poses[h]
        for i in range(len(samples)):
            a, b, c = samples[i, 0], samples[i, 1], samples[i, 2]
            x = T[0, 0] * a + T[0, 1] * b + T[0, 2] * c + T[0, 3]
            y = T[1, 0] * a + T[1, 1] * b + T[1, 2] * c + T[1, 3]
            z = T[2, 0] * a + T[2, 1] * b + T[2, 2] * c + T[2, 3]
            counts[h, _side(x, y, z, surfels, origin, pixels, margin)] += 1.0
    return counts[:, :UNSEEN]


@helper
def _side(
    x: float, y: float, z: float, surfels: Array, origin: Array, pixels: Array, margin: float
) -> int:
    """Return where a point lies from the surfel in its pixel.

    It is in front when it is more than `margin` nearer to the sensor, and as far off that surfel's
    plane: a surface seen at a grazing angle then does not contradict itself.
    """
    x, y, z = x - origin[0], y - origin[1], z - origin[2]
    face, u, v, _ = project(x, y, z)
    if not (u >= 0 and v >= 0):  # NaN, from a pose that overflows
        return UNSEEN
    seen = pixels[face, np.uint64(u), np.uint64(v)]
    if seen == NOTHING:
        return UNSEEN
    j = np.uint64(seen - 1)
    a, b, c = surfels[j, 0] - origin[0], surfels[j, 1] - origin[1], surfels[j, 2] - origin[2]
    nearer = math.sqrt(a * a + b * b + c * c) - math.sqrt(x * x + y * y + z * z)
    nx, ny, nz = surfels[j, 3], surfels[j, 4], surfels[j, 5]
    above = nx * (x - a) + ny * (y - b) + nz * (z - c)
    above = -above if nx * a + ny * b + nz * c > 0 else above
    return ON - (min(nearer, above) > margin) + (max(nearer, above) < -margin)
