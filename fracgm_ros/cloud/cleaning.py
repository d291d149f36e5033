"""Which of a cloud's points are measurements."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import MAX_POINTS, Array
from fracgm_ros.settings import Settings

# Larger coordinates are drivers' marks for a missing point, like NaN.
MAX_COORDINATE = 1e15
# A point this many cloud sizes from the middle is a stray.
STRAY_DISTANCE = 1e4
# Points that stand for a cloud when its size is measured.
SIZE_SAMPLE = 256


def clean(points: Array, origin: Array, settings: Settings | None) -> Array:
    """Return a copy of the (N, 3) points that are finite, not (0, 0, 0) and no strays.

    With `settings`, they must also be in range of `origin` and outside the body box.
    """
    kept, reach = _within(points, origin, *_limits(settings), np.empty(0), 3)
    limit = STRAY_DISTANCE * bulk_size(kept) if len(kept) else 0.0
    if 0 < limit < reach:
        middle = np.median(even_sample(kept, SIZE_SAMPLE), axis=0)
        kept, _ = _within(kept, middle, 0.0, limit, np.zeros(6), np.empty(0), 3)
    return kept


def valid_with_times(points: Array, times: Array, settings: Settings) -> Array:
    """Return a sensor's valid (N, 3) points as rows of x, y, z and time; 0 if `times` is empty."""
    usable = points if len(points) <= MAX_POINTS else points[:0]
    return _within(usable, np.zeros(3), *_limits(settings), times, 4)[0]


def _limits(settings: Settings | None) -> tuple[float, float, Array]:
    if settings is None:
        return 0.0, MAX_COORDINATE, np.zeros(6)
    return settings.min_range, settings.max_range or MAX_COORDINATE, np.array(settings.body_box)


def even_sample(points: Array, count: int) -> Array:
    """Return up to `count` rows. The stride is irrational, so no lidar ring is favoured."""
    if len(points) <= count:
        return points
    wobble = np.arange(count) * ((math.sqrt(5) - 1) / 2)
    rows = (np.arange(count) + wobble - np.floor(wobble)) * (len(points) / count)
    sample: Array = points[rows.astype(np.int64)]
    return sample


def bulk_size(points: Array) -> float:
    """Return the diagonal of the box that holds, along each axis, all but the outer sixteenths."""
    ordered = np.sort(even_sample(points, SIZE_SAMPLE), axis=0)
    outer = len(ordered) // 16
    return math.dist(ordered[outer], ordered[-1 - outer])


@kernel
def _within(
    points: Array,
    origin: Array,
    nearest: float,
    farthest: float,
    box: Array,
    times: Array,
    columns: int,
) -> tuple[Array, float]:
    """Return the points in a shell around `origin` and outside a box, and their largest range.

    (0, 0, 0) is left out too. A fourth column holds the `times`.
    """
    kept, count, reach = np.empty((len(points), columns)), np.uint64(0), 0.0
    left, back, bottom, right, front, top = box[0], box[1], box[2], box[3], box[4], box[5]
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        dx, dy, dz = x - origin[0], y - origin[1], z - origin[2]
        squared = dx * dx + dy * dy + dz * dz
        in_box = (
            (left <= x) & (x <= right) & (back <= y) & (y <= front) & (bottom <= z) & (z <= top)
        )
        if (
            nearest * nearest <= squared <= farthest * farthest
            and not in_box
            and (x != 0 or y != 0 or z != 0)
        ):
            kept[count, 0], kept[count, 1], kept[count, 2] = x, y, z
            if columns > 3:
                kept[count, 3] = times[i] if len(times) else 0.0
            count, reach = count + np.uint64(1), max(reach, squared)
    return kept[:count], math.sqrt(reach)
