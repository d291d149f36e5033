"""Which cells of a window a robot can drive on, and where its ground ends at a step up or down."""

from __future__ import annotations

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.grid.ground import (
    BRINK,
    GROUND_CELL,
    LEVEL,
    NEAR,
    SHADOW,
    Ground,
    ground_at,
    least_height,
)
from fracgm_ros.mapping.grid.morphology import closed, dilated, eroded, opened, summed
from fracgm_ros.mapping.grid.verdicts import CLOSING, CROSSED, EDGE, FILLED, FLOOR, SEEN
from fracgm_ros.mapping.grid.window import REACH, ScanWindow

# Cells: the side of the smallest square of ground that is free. One ring of a lidar is not.
OPENING = 3
# Cells to each side of the ground's end within which rays that go down show a drop.
DROP_REACH = 3
# Cells: rays through a narrower gap in the ground are counted as reflected, to learn how many are.
INSIDE = 15
# The least share of the rays that go through any ground: strays.
STRAYS = 0.01
# The negative log of the chance under which rays have not just been reflected: 1 in 10,000 cells.
UNLIKELY = 9.0
# Metres from measured ground within which its plane is sure enough to call a point ground.
BESIDE = 3 * GROUND_CELL
# Metres beyond the nearest ground within which ground borders on the sensor's blind circle.
BLIND_RIM = 1.0
# Metres by which the sensor may miss its usual height for the ground under it to count as driven.
DRIVEN_SWAY = 0.3
# Columns of the counts: points on the ground, points too high for that but too low for an
# obstacle, and points on obstacles, all weighted; and the first again, without weights.
_ON, _UNCLEAR, _STANDING, _LANDED = range(4)


def judge_floor(window: ScanWindow, ground: Ground) -> Array:
    """Return the window's cells of `FLOOR`."""
    counts = np.zeros((4, *window.shape), np.float32)
    ranges = np.full(window.shape, np.inf, np.float32)
    model = ground.cells, ground.noise, *ground.heights
    returns = _count_points(window.points, *model, counts, ranges)
    on, unclear, standing, landed = counts
    is_void = _voids(window, ground, landed, returns, ranges)
    is_open = ~is_void & (unclear <= on)
    is_seen = is_open & (on > 0)
    is_filled = closed(is_seen & (on > standing), CLOSING) & ~dilated(ground.steps == SHADOW, 3)
    is_free = opened(is_filled & is_open | is_seen, OPENING)
    levels = ground.cells[..., LEVEL]
    beyond = dilated(np.where(is_void, levels, -np.inf), 2 * DROP_REACH + 1)
    is_above_drop = is_free & (np.abs(levels - beyond) < 2 * ground.heights.least)
    is_edge = dilated(is_above_drop, 3) & dilated(~is_free, 3) & (beyond > -np.inf)
    is_edge |= (ground.steps == BRINK) & dilated(is_free, 3)
    floor = np.zeros(window.shape, FLOOR)
    floor["level"], floor["range"] = levels, eroded(ranges, CLOSING)
    floor["verdict"][is_free] = np.where(is_seen, SEEN, FILLED)[is_free]
    if is_free.any():
        floor["is_driven"] = _driven(window, ground)
        is_crossed = floor["is_driven"] & is_open & ~is_free
        floor["verdict"][is_crossed], floor["range"][is_crossed] = CROSSED, np.inf
        if not (floor["is_driven"] & is_free).any():  # It has yet to leave its blind circle.
            floor["is_driven"] |= is_free & (ranges < ranges[is_free].min() + BLIND_RIM)
    floor["verdict"][is_edge] = EDGE
    return floor


def _driven(window: ScanWindow, ground: Ground) -> Array:
    path, mask = window.path(), np.zeros(window.shape, bool)
    heights = path[:, 2] - ground.cells[(*window.cells_of(path), LEVEL)]
    mask[window.cells_of(path[np.abs(heights - ground.sensor_height) < DRIVEN_SWAY])] = True
    return dilated(mask, 3)


def _voids(
    window: ScanWindow, ground: Ground, landed: Array, returns: Array, ranges: Array
) -> Array:
    """Return the cells where rays went through the ground's plane, and lower their `ranges`.

    Rays go through a polished floor too, the more the farther, and end on mirror images. Its
    `returns` from each range tell how often; a void has too many such rays, for those `landed`.
    """
    model = ground.cells, ground.noise, ground.heights.least
    scans = zip(window.rays, window.origins, strict=True)
    crossings = np.concatenate([_crossings(rays, origin, *model) for rays, origin in scans])
    cells, distances = window.cells_of(crossings), crossings[:, 2]
    bins, is_inside = distances.astype(int), eroded(dilated(landed > 0, INSIDE), INSIDE + 2)
    mirrored = np.bincount(bins[is_inside[cells]], minlength=len(returns))
    chances = np.maximum((mirrored + 0.5) / (mirrored + returns + 1), STRAYS)
    flat = np.ravel_multi_index(cells, window.shape)
    np.minimum.at(ranges.reshape(-1), flat, distances.astype(np.float32))
    through = np.bincount(flat, -np.log(chances)[bins], landed.size).reshape(window.shape)
    surprise = through.astype(np.float32) - UNLIKELY * landed
    is_void: Array = (surprise > 0) & (summed(surprise) > UNLIKELY)
    return is_void


@kernel
def _count_points(
    points: Array,
    cells: Array,
    noise: Array,
    least: float,
    most: float,
    counts: Array,
    ranges: Array,
) -> Array:
    """Add the points to the `counts`, near ones with more weight, and lower the cells' `ranges` to
    those on the ground. Return how many of these each metre of range has."""
    returns = np.zeros(int(REACH) + 1)
    for i in range(len(points)):
        x, y, distance = points[i, 0], points[i, 1], points[i, 3]
        row, column = int(y / GROUND_CELL), int(x / GROUND_CELL)
        level, gap = ground_at(cells, x, y)
        height, weight = points[i, 2] - level, 1 / (NEAR**2 + distance**2)
        if abs(height) < least and gap < BESIDE:
            counts[_ON, row, column] += weight
            ranges[row, column] = min(ranges[row, column], distance)
            counts[_LANDED, row, column] += 1
            returns[int(distance)] += 1
        elif abs(height) < least_height(least, noise, distance, gap):
            counts[_UNCLEAR, row, column] += weight
        elif 0 < height < most:
            counts[_STANDING, row, column] += weight
    return returns


@kernel
def _crossings(rays: Array, origin: Array, cells: Array, noise: Array, least: float) -> Array:
    """Return x, y and the range at which each ray that ends under the ground went through it."""
    crossings, count = np.empty((len(rays), 3)), 0
    for i in range(len(rays)):
        length = rays[i, 3]
        if length >= REACH:
            continue
        level, gap = ground_at(cells, origin[0] + rays[i, 0], origin[1] + rays[i, 1])
        if level - origin[2] - rays[i, 2] < least_height(least, noise, length, gap):
            continue
        for step in range(int(length / GROUND_CELL) + 2):
            share = min((step + 0.5) * GROUND_CELL / length, 1.0)
            x, y = origin[0] + share * rays[i, 0], origin[1] + share * rays[i, 1]
            if origin[2] + share * rays[i, 2] < ground_at(cells, x, y)[0]:
                crossings[count, 0], crossings[count, 1] = x, y
                crossings[count, 2], count = share * length, count + 1
                break
    return crossings[:count]


def is_amid_floor(window: ScanWindow, floor: Array) -> bool:
    """Return whether ground was seen on all sides of the sensor, somewhere along its path."""
    seen = np.argwhere(floor["verdict"] == SEEN)[:, ::-1]
    places = window.cell * (seen[:: len(seen) // 2000 + 1] + 0.5)
    for origin in window.origins if len(seen) else ():
        angles = np.sort(np.arctan2(*(places - origin[:2]).T[::-1]))
        if np.diff(angles, append=angles[0] + 2 * np.pi).max() < np.pi:
            return True
    return False


def judge_floor_2d(window: ScanWindow, scans: range) -> Array:
    """Return the window's cells of `FLOOR` for a 2D scanner: what its rays crossed is free."""
    floor, is_free = np.zeros(window.shape, FLOOR), np.zeros(window.shape, bool)
    for number in scans:
        _trace(window.rays[number], window.origins[number], window.cell, is_free)
    floor["verdict"][is_free] = CROSSED
    return floor


@kernel
def _trace(rays: Array, origin: Array, cell: float, is_free: Array) -> None:
    """Set the cells along each ray within reach, but for its last."""
    for i in range(len(rays)):
        length = rays[i, 3] / cell
        for step in range(int(2 * (length - 1)) if rays[i, 3] < REACH else 0):
            share = step / (2 * length)
            x, y = origin[0] + share * rays[i, 0], origin[1] + share * rays[i, 1]
            is_free[int(y / cell), int(x / cell)] = True
