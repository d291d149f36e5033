"""What obstacles' cells say together: which are noise, which ground, and which a table's top."""

from __future__ import annotations

from itertools import product

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.io.occupancy_grid import FREE, UNKNOWN
from fracgm_ros.mapping.grid.fan import MARGIN
from fracgm_ros.mapping.grid.glass import mark_glass, may_be_glass
from fracgm_ros.mapping.grid.obstacles import (
    DOUBTFUL,
    cells_of,
    cells_under,
    keys_of,
    near_pairs,
    places_of,
)
from fracgm_ros.mapping.grid.verdicts import EDGE, NOTHING, SEEN, states_of
from fracgm_ros.mapping.grid.window import ScanWindow

# Metres: two flat cells are on one surface if they are this near, and as high within the second.
SPAN, SAME_HEIGHT = 0.75, 0.05
# The other cells that each one of a surface has around it at least.
SURFACE = 4
# Metres within which other cells bear out a single hit, and the log odds that they need in all.
COMPANY, BORNE_OUT = 0.3, 2.0
# The weight of a cell that only the same scan has hit: that may have been someone passing.
SAME_SCAN = 0.2
# A cell with less than this share of a neighbour's hits is only the noise of that one's surface.
LEAST_SHARE = 0.25


def sift(
    obstacles: Array, window: ScanWindow, floor: Array, least: float, driven: tuple[float, float]
) -> tuple[Array, Array, Array]:
    """Return the obstacles that are worth keeping, which of those are drawn, and the state of each
    cell of the window's `floor`. The latest scans are from between two distances `driven`."""
    mark_glass(obstacles, driven[0])
    is_kept = (obstacles["log_odds"] > DOUBTFUL) | may_be_glass(obstacles)
    is_kept |= obstacles["last"] >= driven[0]
    obstacles = obstacles[is_kept & ~_on_ground(obstacles, window, floor, least)]
    if window.is_2d:
        states = np.where(floor["verdict"] == NOTHING, np.int8(UNKNOWN), np.int8(FREE))
        obstacles["log_odds"][_specks(obstacles, window, floor, driven[1])] = 0.0
        return obstacles, _occupied(obstacles, round(MARGIN / window.cell)), states
    is_overhang, is_covered = _overhangs(obstacles, window, floor)
    obstacles["log_odds"][_specks(obstacles, window, floor, driven[1]) & ~is_overhang] = 0.0
    is_occupied, is_stood_on = _occupied(obstacles, 1), np.zeros(window.shape, bool)
    is_stood_on[cells_under(obstacles[is_occupied], window)] = True
    return obstacles, is_occupied, states_of(floor, is_stood_on, is_covered)


def _overhangs(obstacles: Array, window: ScanWindow, floor: Array) -> tuple[Array, Array]:
    """Return which obstacles make up level surfaces over free floor, and the window's cells under
    those. A thin top is hit only here and there, and what lies between is no more free."""
    under = cells_under(obstacles, window)
    is_flat = ~obstacles["is_upright"] & (obstacles["log_odds"] > DOUBTFUL)
    rows = np.flatnonzero(is_flat & (floor["verdict"][under] != NOTHING))
    flat = obstacles[rows]
    one, other = near_pairs(places := places_of(flat), places, SPAN)
    is_level = (np.abs(flat["top"][one] - flat["top"][other]) < SAME_HEIGHT) & (one != other)
    one, other = one[is_level], other[is_level]
    # One ring on a passer-by is level too, but is of one scan, and has no depth along its rays.
    is_again = flat["last"][one] != flat["last"][other]
    is_again |= np.abs(flat["range"][one] - flat["range"][other]) > COMPANY
    is_surface = np.bincount(one, is_again, len(rows)) >= SURFACE
    one, other = (each[is_surface[one] & is_surface[other]] for each in (one, other))
    is_covered, is_overhang = np.zeros(window.shape, bool), np.zeros(len(obstacles), bool)
    for share in 0.2, 0.5:
        between = (each[rows][one] * (1 - share) + each[rows][other] * share for each in under)
        is_covered[tuple(np.rint(each).astype(int) for each in between)] = True
    is_overhang[rows[is_surface]] = True
    return is_overhang, is_covered


def _specks(obstacles: Array, window: ScanWindow, floor: Array, driven: float) -> Array:
    """Return the single hits on free floor that nothing bears out, though the robot has moved on
    and has now `driven` so many metres."""
    odds, verdicts = obstacles["log_odds"], floor["verdict"][cells_under(obstacles, window)]
    is_single = (odds > 0) & (odds <= 1) & (obstacles["last"] < np.float32(driven))
    is_single &= (verdicts != NOTHING) & (verdicts != EDGE)
    single, there = np.flatnonzero(is_single), np.flatnonzero(odds > 0)
    one, other = near_pairs((places := places_of(obstacles))[single], places[there], COMPANY)
    one, other = single[one], there[other]
    is_again = (obstacles["last"][one] != obstacles["last"][other]) | (odds[other] > 1)
    support = np.bincount(one, odds[other] * np.where(is_again, 1.0, SAME_SCAN), len(odds))
    is_speck: Array = is_single & (support < BORNE_OUT)
    return is_speck


def _on_ground(obstacles: Array, window: ScanWindow, floor: Array, least: float) -> Array:
    """Return the obstacles that a nearer view has shown to be ground, such as a distant ramp."""
    under = floor[cells_under(obstacles, window)]
    is_low = np.abs(obstacles["level"] + obstacles["top"] - under["level"]) < least
    is_ground: Array = (under["verdict"] == SEEN) & is_low & (under["range"] < obstacles["range"])
    return is_ground


def _occupied(obstacles: Array, reach: int) -> Array:
    """Return which obstacles, in the order of their keys, are drawn.

    No ray clears what lies within the `MARGIN` of a surface, which is so many cells.
    """
    keys, is_there = obstacles["key"], obstacles["log_odds"] > 0
    hits, most = obstacles["hits"] * is_there, np.zeros(len(obstacles), np.float32)
    columns, rows = cells_of(keys)
    for step, (dx, dy) in product(range(1, reach + 1), [(1, 0), (-1, 0), (0, 1), (0, -1)]):
        wanted = keys_of(columns + step * dx, rows + step * dy)
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        most = np.maximum(most, hits[found] * (keys[found] == wanted))
    is_occupied: Array = (is_there & (hits >= LEAST_SHARE * most)) | obstacles["is_glass"]
    return is_occupied
