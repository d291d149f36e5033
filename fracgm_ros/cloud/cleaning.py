"""Which of a cloud's points are measurements."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array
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
    kept, reach = _within(points, origin, *_limits(settings), False)
    limit = STRAY_DISTANCE * bulk_size(kept) if len(kept) else 0.0
    if 0 < limit < reach:
        middle = np.median(even_sample(kept, SIZE_SAMPLE), axis=0)
        kept, _ = _within(kept, middle, 0.0, limit, np.zeros(6), False)
    return kept


def blank_excluded(points: Array, settings: Settings) -> Array:
    """Return a copy of a sensor's (N, 3) points with (0, 0, 0) for each that `settings` exclude."""
    return _within(points, np.zeros(3), *_limits(settings), True)[0]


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
    sample: Array = points.take(rows.astype(np.int64), axis=0)
    return sample


def bulk_size(points: Array) -> float:
    """Return the diagonal of the box that holds, along each axis, all but the outer sixteenths."""
    ordered = np.sort(even_sample(points, SIZE_SAMPLE), axis=0)
    outer = len(ordered) // 16
    return math.dist(ordered[outer], ordered[-1 - outer])


@kernel
def _within(
    points: Array, origin: Array, nearest: float, farthest: float, box: Array, blank: bool
) -> tuple[Array, float]:
    """Return the points in a shell around `origin` and outside a box, and their largest range.

    The others, and (0, 0, 0), are left out; or with `blank`, are (0, 0, 0).
    """
    kept, count, reach = np.empty((len(points), 3)), np.uint64(0), 0.0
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
            count, reach = count + np.uint64(1), max(reach, squared)
        elif blank:
            kept[count, 0] = kept[count, 1] = kept[count, 2] = 0.0
            count += np.uint64(1)
    return kept[:count], math.sqrt(reach)
