"""A scan's rays by bearing: the size of what one has hit, and whether they pass a thing."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.ray_planes import angle_of
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Columns of a ray in a fan: its bearing in radians, its rise per metre, and its horizontal range.
BEARING, SLOPE, RANGE = range(3)
# Bins of bearing.
BINS = 1440
# Layers from the ground to the robot's height, each a bit of a number.
LAYERS = 63
# Metres by which rays must clear a thing, to its sides and behind it: more than a pose's error.
MARGIN = 0.1
# Radians to each side within which a ray is looked for at least: more than any lidar's spacing.
WIDEST_GAP = 0.022
# Metres: the narrowest thing that is not to be lost between two rays, such as a chair's leg.
NARROWEST = 0.015
# Metres: a thing that is no taller is flat.
THINNEST = 0.05
# Radians by which the rays of one column may differ.
ROUNDING = 0.004
# Metres around a hit, and metres under it, within which others are on the same thing.
BODY, DEEPEST = 0.2, 0.7


@kernel
def fan_of(rays: Array) -> tuple[Array, Array]:
    """Return a window's (N, 4) rays as a fan, sorted into bins, and where each bin begins."""
    starts, bearings = np.zeros(BINS + 2, np.int32), np.empty(len(rays), np.float32)
    for i in range(len(rays)):
        bearings[i] = angle_of(rays[i, 1], rays[i, 0])
        starts[_bin(bearings[i]) % BINS + 2] += 1
    for k in range(BINS):
        starts[k + 2] += starts[k + 1]
    fan = np.empty((len(rays), 3), np.float32)
    for i in range(len(rays)):
        k = _bin(bearings[i]) % BINS + 1
        at, starts[k] = starts[k], starts[k] + 1
        fan[at, BEARING], fan[at, RANGE] = bearings[i], rays[i, 3]
        fan[at, SLOPE] = rays[i, 2] / rays[i, 3]
    return fan, starts


@helper
def extent(
    fan: Array, starts: Array, bearing: float, rise: float, distance: float
) -> tuple[float, float]:
    """Return how far a thing goes on below a hit, which lies `rise` over the sensor, and how wide
    it is, by the rays that end near. It has no depth if more go through, as between two rails."""
    half, depth, left, right = min(max(BODY / distance, WIDEST_GAP), 1.0), 0.0, 0.0, 0.0
    first, last, balance = _bin(bearing - half), _bin(bearing + half) + 1, 0
    for k in range(first, last):
        for i in range(starts[k % BINS], starts[k % BINS + 1]):
            lower = rise - fan[i, SLOPE] * fan[i, RANGE]
            if abs(fan[i, RANGE] - distance) < BODY and abs(lower) < DEEPEST:
                side = _aside(fan[i, BEARING], bearing)
                depth, left, right = max(depth, lower), max(left, side), min(right, side)
    for k in range(first, last if depth > THINNEST else first):
        for i in range(starts[k % BINS], starts[k % BINS + 1]):
            is_between = THINNEST < rise - fan[i, SLOPE] * distance < depth - THINNEST
            if is_between and right - ROUNDING < _aside(fan[i, BEARING], bearing) < left + ROUNDING:
                balance += 1 if fan[i, RANGE] < distance + BODY else -1
    return depth if depth > THINNEST and balance >= 0 else 0.0, (left - right) * distance


@helper
def passed(
    fan: Array,
    starts: Array,
    bearing: float,
    distance: float,
    width: float,
    layers: np.uint64,
    heights: tuple[float, float, float],
) -> float:
    """Return how surely a scan saw through a thing of some `width` and `layers`: 0 unless all rays
    near it went on, and then the chance that one of them would have met it.

    `heights` are the sensor's over the thing's ground, that under which a ray has ended on the
    ground, and a layer's. The last is 0 for a 2D scan, all of whose rays count.
    """
    sensor_height, ground, layer_height = heights
    near, half = MARGIN / distance, min(max(max(MARGIN, width) / distance, WIDEST_GAP), 1.0)
    left = right = ended = np.inf  # Angles to the nearest rays that went on, and that did not.
    for k in range(_bin(bearing - half), _bin(bearing + half) + 1):
        for i in range(starts[k % BINS], starts[k % BINS + 1]):
            has_ended = fan[i, RANGE] < distance + MARGIN
            if layer_height:
                layer = (sensor_height + fan[i, SLOPE] * distance) / layer_height
                if not (0 < layer < LAYERS and layers >> np.uint64(layer) & np.uint64(1)):
                    continue
                if has_ended and sensor_height + fan[i, SLOPE] * fan[i, RANGE] < ground:
                    continue
            side = _aside(fan[i, BEARING], bearing)
            if has_ended:
                ended = min(ended, abs(side))
                if ended < near:
                    return 0.0
            elif side > 0:
                left = min(left, side)
            else:
                right = min(right, -side)
    if ended < max(left, right):
        return 0.0
    return min(max(NARROWEST, width) / ((left + right) * distance), 1.0)


@helper
def note_farthest(fan: Array, starts: Array, farthest: Array) -> None:
    """Give each of the `BINS` the longest range in it and in those within `WIDEST_GAP`."""
    reach = int(WIDEST_GAP * BINS / (2 * math.pi)) + 1
    for k in range(BINS):
        longest = 0.0
        for i in range(starts[k], starts[k + 1]):
            longest = max(longest, fan[i, RANGE])
        for other in range(k - reach + BINS, k + reach + BINS + 1):
            farthest[other % BINS] = max(farthest[other % BINS], longest)


@helper
def is_hidden(farthest: Array, bearing: float, distance: float) -> bool:
    """Return whether there are rays toward a place, but none gets so far."""
    return bool(0 < farthest[_bin(bearing) % BINS] < distance)


@helper
def _bin(bearing: float) -> int:
    """Count from a turn earlier, so that the bins around any bearing are positive and in order."""
    return int((bearing + 3 * math.pi) * (BINS / (2 * math.pi)))


@helper
def _aside(bearing: float, other: float) -> float:
    """Return the angle from the `other` bearing to the first."""
    turn = bearing - other
    return turn - math.copysign(2 * math.pi, turn) if abs(turn) > math.pi else turn
