"""The ground as a small plane in each cell, grown outwards from under the sensor's path.

A cell joins if its points lie on the plane of the nearest ground, with nothing standing on them.
Its own plane is then fitted to the ground around it. So the ground bends with a ramp, but does not
climb a step. Any other cell takes on the plane of the nearest ground.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.grid.footing import find_footing
from fracgm_ros.mapping.grid.window import REACH, ScanWindow
from fracgm_ros.settings import Settings

# Metres: the edge of a cell.
GROUND_CELL = 0.125
# Columns of a cell: its plane's height in the middle, and slopes; the distance from measured
# ground, and the number of that cell; and, if it is such, the height of its own points.
LEVEL, SLOPE_X, SLOPE_Y, GAP, SOURCE, MEASURED, COLUMNS = range(7)
# The cells at a step: the last measured one above it, and those halfway to the ground below.
SHADOW, BRINK = 1, 2
# Metres between two levels of ground up to which the upper one is taken to end in a step.
WIDEST_SHADOW = 1.5
# The share of a step that is left between the planes fitted beside it.
FITTED_STEP = 0.7
# Metres per metre by which the ground may leave its plane where it was not measured.
BEND = 0.04
# Metres across which the ground is grown, in turn: what is seen densely is settled first.
GAPS = (0.4, 1.5, 8.0)
# Metres over which a slope is taken to go on beyond measured ground.
SLOPE_REACH = 1.0
# Cells to each side that a plane is fitted to.
FIT = 4
# Squared cells: the weight of the slope so far, against the scatter of the cells in a fit.
STIFFNESS = 30.0
# The share of the least obstacle's height by which ground may miss the plane, and the least metres.
TOLERANCE, LEAST_TOLERANCE = 0.5, 0.04
# The factor by which the points on the ground outweigh those above it in a bare cell.
BARE = 3.0
# Standard deviations of its height by which a point must miss the ground to be off it.
SIGMAS = 4.0
# Metres of range from which a point's height gets worse, by the error of its scan's tilt.
NEAR = 8.0
# Metres: the bins of range in each of which the error of a point's height is estimated.
RANGE_BIN = 4.0
# Metres: the robot's height unless it is set, and its least height over the sensor.
USUAL_HEIGHT, HEADROOM = 1.5, 0.2
# Metres between two grounds from which they are different storeys.
STOREY = 1.8
_UNREACHED = 1e9


class Heights(NamedTuple):
    """Metres above the ground between which a thing is an obstacle; a `most` of 0 is chosen."""

    least: float
    most: float

    @classmethod
    def of(cls, settings: Settings) -> Heights:
        """Return those that are set."""
        return cls(settings.min_obstacle_height, settings.max_obstacle_height)


class Ground(NamedTuple):
    """The ground in a window.

    Attributes:
        cells: (rows, columns, COLUMNS) float32.
        steps: (rows, columns) of `SHADOW`, `BRINK` or 0.
        noise: the standard deviation of a point's height, in each bin of range.
        sensor_height: the usual one above it.
    """

    cells: Array
    steps: Array
    noise: Array
    heights: Heights
    sensor_height: float

    @classmethod
    def flat(cls, heights: Heights) -> Ground:
        """Return what stands in for it with a 2D scanner, which sees none."""
        cells = np.zeros((1, 1, COLUMNS), np.float32)
        return cls(cells, cells[..., 0], np.zeros(int(REACH / RANGE_BIN) + 1), heights, 0.0)


def grow_ground(window: ScanWindow, heights: Heights) -> Ground:
    """Return the ground that a window's points show."""
    footing = find_footing(window)
    most = heights.most or max(USUAL_HEIGHT, footing.height + HEADROOM, 2 * heights.least)
    tolerance = max(TOLERANCE * heights.least, LEAST_TOLERANCE)
    cells = np.empty((*window.shape, COLUMNS), np.float32)
    cells[:] = 0.0, 0.0, 0.0, _UNREACHED, 0.0, np.nan
    # Nothing spreads to the rim, or from it.
    cells[[0, -1], :, GAP] = cells[:, [0, -1], GAP] = -1.0
    seeded = window.cells_of(footing.seeds)
    cells[(*seeded, LEVEL)], cells[(*seeded, GAP)] = footing.seeds[:, 2], GROUND_CELL
    columns, rows = (window.points, window.starts), cells.reshape(-1, COLUMNS)
    for gap in GAPS:
        _spread(rows, window.shape[1], *columns, gap, tolerance, most)
    if not _settle(rows, window.shape[1], tolerance):
        cells[(*seeded, LEVEL)], cells[(*seeded, GAP)] = footing.seeds[:, 2], GROUND_CELL
    _spread(rows, window.shape[1], *columns, _UNREACHED, 0.0, most)
    cells[[0, -1], :, GAP] = cells[:, [0, -1], GAP] = _UNREACHED
    steps = np.zeros(window.shape, np.int8)
    _find_steps(rows, window.shape[1], FITTED_STEP * heights.least, steps.reshape(-1))
    _lower_faces(rows, window.shape[1], *columns, heights.least)
    noise = _noise(window, cells, 2 * tolerance)
    return Ground(cells, steps, noise, Heights(heights.least, most), footing.height)


@helper
def ground_at(cells: Array, x: float, y: float) -> tuple[float, float]:
    """Return the ground's height at a place, and the distance from where it was measured."""
    row, column = int(y / GROUND_CELL), int(x / GROUND_CELL)
    dx, dy = x - (column + 0.5) * GROUND_CELL, y - (row + 0.5) * GROUND_CELL
    rise = cells[row, column, SLOPE_X] * dx + cells[row, column, SLOPE_Y] * dy
    return cells[row, column, LEVEL] + rise, cells[row, column, GAP]


@helper
def least_height(least: float, noise: Array, distance: float, gap: float) -> float:
    """Return by how much a point at a horizontal `distance` from the sensor, and `gap` from
    measured ground, must miss the ground to be off it for sure."""
    return max(least, SIGMAS * noise[int(distance / RANGE_BIN)]) + BEND * gap


def _noise(window: ScanWindow, cells: Array, bound: float) -> Array:
    """Return the robust standard deviation of points on the ground, by range. It never falls."""
    points = window.points[:: len(window.points) // 50_000 + 1]
    own = cells[window.cells_of(points)]
    misses = np.abs(points[:, 2] - own[:, LEVEL])
    is_ground, bins = (own[:, GAP] == 0) & (misses < bound), points[:, 3] // RANGE_BIN
    parts = (misses[is_ground & (bins == k)] for k in range(int(REACH / RANGE_BIN) + 1))
    deviations = [1.48 * float(np.median(part)) if len(part) > 20 else 0.0 for part in parts]
    return np.maximum.accumulate(deviations)


@kernel
def _spread(
    cells: Array,
    width: int,
    points: Array,
    starts: Array,
    limit: float,
    tolerance: float,
    clearance: float,
) -> None:
    """Hand planes on from cell to cell, up to a gap of `limit`, and let those cells join that lie
    within `tolerance` of theirs. A cell is visited again whenever nearer ground is found."""
    count = len(cells)
    queue, is_queued = np.empty(count, np.int32), np.zeros(count, np.bool_)
    head = size = 0
    for i in range(count):
        if 0 <= cells[i, GAP] < limit:
            queue[size], is_queued[i], size = i, True, size + 1
    while size:
        i, head, size = queue[head], (head + 1) % count, size - 1
        is_queued[i] = False
        if tolerance and cells[i, GAP] > 0 and starts[i] < starts[i + 1]:
            miss = _miss(cells, width, i, points, starts, tolerance, clearance)
            if miss == -np.inf:
                continue
            if miss < tolerance:
                cells[i, MEASURED], cells[i, GAP] = cells[i, LEVEL] + miss, 0.0
                cells[i, SOURCE] = i
                _fit(cells, width, i, tolerance)
        for k in range(9):
            dx, dy = k % 3 - 1, k // 3 - 1
            j, step = i + dy * width + dx, GROUND_CELL * (1.4142 if dx and dy else 1.0)
            gap = cells[i, GAP] + step
            # A cell beside new ground gets its plane even if it has one from as near.
            slack = GROUND_CELL * (0.48 if cells[i, GAP] == 0 else -0.08)
            if gap < limit and gap < cells[j, GAP] + slack:
                slopes = gap < SLOPE_REACH
                rise = GROUND_CELL * (cells[i, SLOPE_X] * dx + cells[i, SLOPE_Y] * dy)
                cells[j, LEVEL], cells[j, GAP] = cells[i, LEVEL] + rise, gap
                cells[j, SOURCE] = cells[i, SOURCE]
                cells[j, SLOPE_X] = slopes * cells[i, SLOPE_X]
                cells[j, SLOPE_Y] = slopes * cells[i, SLOPE_Y]
                if not is_queued[j]:
                    queue[(head + size) % count], is_queued[j], size = j, True, size + 1


@helper
def _miss(
    cells: Array,
    width: int,
    i: int,
    points: Array,
    starts: Array,
    tolerance: float,
    clearance: float,
) -> float:
    """Return how far the ground in a cell lies above its plane: infinite if it is not bare,
    and minus infinite if all is lower. Near points weigh more."""
    x, y = (i % width + 0.5) * GROUND_CELL, (i // width + 0.5) * GROUND_CELL
    on = above = below = total = 0.0
    for k in range(starts[i], starts[i + 1]):
        rise = cells[i, SLOPE_X] * (points[k, 0] - x) + cells[i, SLOPE_Y] * (points[k, 1] - y)
        miss, weight = points[k, 2] - cells[i, LEVEL] - rise, 1 / (NEAR**2 + points[k, 3] ** 2)
        if abs(miss) < tolerance:
            on, total = on + weight, total + weight * miss
        elif miss < 0:
            below += weight
        elif miss < clearance:
            above += weight
    if on > BARE * above:
        return total / on
    return -np.inf if below > 0 and on == 0 else np.inf


@helper
def _fit(cells: Array, width: int, i: int, tolerance: float) -> None:
    """Correct a cell's plane by least squares on the measured cells around that lie near it."""
    n = sx = sy = se = xx = xy = yy = xe = ye = 0.0
    level, a, b = cells[i, LEVEL], GROUND_CELL * cells[i, SLOPE_X], GROUND_CELL * cells[i, SLOPE_Y]
    for y in range(-FIT, FIT + 1):
        for x in range(-FIT, FIT + 1):
            e = cells[i + y * width + x, MEASURED] - level - a * x - b * y
            if abs(e) < tolerance:  # Never for the NaN of a cell that is not measured.
                n, sx, sy, se = n + 1, sx + x, sy + y, se + e
                xx, xy, yy, xe, ye = xx + x * x, xy + x * y, yy + y * y, xe + x * e, ye + y * e
    if n:
        xx, xy, yy = xx - sx * sx / n + STIFFNESS, xy - sx * sy / n, yy - sy * sy / n + STIFFNESS
        xe, ye, determinant = xe - sx * se / n, ye - sy * se / n, xx * yy - xy * xy
        da, db = (yy * xe - xy * ye) / determinant, (xx * ye - xy * xe) / determinant
        cells[i, LEVEL] = level + (se - da * sx - db * sy) / n
        cells[i, SLOPE_X], cells[i, SLOPE_Y] = (a + da) / GROUND_CELL, (b + db) / GROUND_CELL


@kernel
def _settle(cells: Array, width: int, tolerance: float) -> int:
    """Fit each measured cell again, to the ground on all its sides, and forget the other cells'
    planes. Return the number of the former."""
    count = 0
    for i in range(len(cells)):
        if cells[i, GAP] == 0:
            _fit(cells, width, i, tolerance)
            count += 1
        elif cells[i, GAP] > 0:
            cells[i, GAP] = _UNREACHED
    return count


@kernel
def _find_steps(cells: Array, width: int, least: float, steps: Array) -> None:
    """Where the planes of two neighbours differ by `least`, a step lies between the measured cells
    that they come from. Mark the upper one as its `BRINK`, and the two as in its `SHADOW`."""
    for i in range(width, len(cells) - width):
        for k in range(1, 9, 2):
            dx, dy = k % 3 - 1, k // 3 - 1
            j = i + dy * width + dx
            gap = cells[i, GAP] + cells[j, GAP]
            if gap < WIDEST_SHADOW:
                rise = (cells[i, SLOPE_X] + cells[j, SLOPE_X]) * dx
                rise += (cells[i, SLOPE_Y] + cells[j, SLOPE_Y]) * dy
                step = cells[i, LEVEL] + rise * GROUND_CELL / 2 - cells[j, LEVEL]
                if step > least + BEND * gap:
                    steps[i], steps[j] = max(steps[i], SHADOW), max(steps[j], SHADOW)
                    steps[int(cells[i, SOURCE])] = BRINK


@kernel
def _lower_faces(cells: Array, width: int, points: Array, starts: Array, least: float) -> None:
    """Give a cell on the face of a step the plane of the lower ground, on which that stands."""
    for i in range(len(cells)):
        if not 0 < cells[i, GAP] < FIT * GROUND_CELL:
            continue
        lowest = np.inf
        for k in range(starts[i], starts[i + 1]):
            lowest = min(lowest, points[k, 2])
        for k in range((2 * FIT + 1) ** 2 if lowest < cells[i, LEVEL] - least / 2 else 0):
            x, y = k % (2 * FIT + 1) - FIT, k // (2 * FIT + 1) - FIT
            j = i + y * width + x
            level = cells[j, LEVEL] - GROUND_CELL * (cells[j, SLOPE_X] * x + cells[j, SLOPE_Y] * y)
            if cells[j, GAP] == 0 and level < cells[i, LEVEL] - least:
                cells[i, LEVEL] = level
                cells[i, SLOPE_X], cells[i, SLOPE_Y] = cells[j, SLOPE_X], cells[j, SLOPE_Y]
