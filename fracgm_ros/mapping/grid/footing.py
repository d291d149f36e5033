"""Where the ground is under the sensor: the seeds from which all of it is grown."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.grid.scans import OWN_RANGE
from fracgm_ros.mapping.grid.window import REACH, ScanWindow

# Metres: the bins of the sensor's height, and the greatest height.
BIN, HIGHEST = 0.05, 30.0
# Metres by which the sensor's height may vary, as when it is carried.
SWAY = 0.25
# Metres: half the points of a flat patch lie within this of their median.
FLAT = 0.03
# Scans whose steepest rays are looked at, and the directions in each of which one is taken.
SCANS, SECTORS = 16, 72
# Metres above a point between which others show that it is on a wall, and their share.
WALL, ON_WALL = (0.1, 0.6), 0.1
# Metres: the sensor's height where it sees no ground. Obstacles are still told by it.
USUAL = 0.5
# The share from which something is common: of the path, or of the votes for the best height.
COMMON = 0.3


class Footing(NamedTuple):
    """The sensor's usual `height` above the ground, and (N, 3) `seeds` on it, in the window."""

    height: float
    seeds: Array


def find_footing(window: ScanWindow) -> Footing:
    """The ground is what the sensor has passed over. Until it has gone far, it is the lowest level
    on which many of the steepest rays end: a table is nearer, but is not to be driven on."""
    passed = _passed_over(window)
    if passed and len(passed.seeds) > COMMON * len(window.origins):
        return passed
    scans = even_sample(np.arange(len(window.rays)), SCANS)
    steepest = np.concatenate([_steepest_depths(window, number) for number in scans])
    votes = _smoothed(_histogram(steepest))
    if not votes.any():
        return passed or Footing(USUAL, window.origins - (0.0, 0.0, USUAL))
    is_peak = (votes >= np.roll(votes, 1)) & (votes >= COMMON * votes.max())
    height = BIN * (np.flatnonzero(is_peak)[-1] + 0.5)
    height = float(np.median(steepest[np.abs(steepest - height) < 2 * BIN]))
    if passed and passed.height > height - SWAY:
        return passed
    return Footing(height, window.origins - (0.0, 0.0, height))


def _passed_over(window: ScanWindow) -> Footing | None:
    """Return the flat places under the sensor at its commonest height, if there are any."""
    depths = []
    for origin in window.origins:
        under = _column(window, origin, 1)
        depths.append(origin[2] - under[(under[:, 3] > OWN_RANGE) & (under[:, 4] > 0), 2])
    votes = _smoothed(np.sum([_histogram(each) / max(len(each), 1) for each in depths], axis=0))
    height = BIN * (votes.argmax() + 0.5)
    found = np.array([_flat_depth(each, height) for each in depths])
    if not (is_found := np.isfinite(found)).any():
        return None
    seeds = window.origins[is_found] - np.outer(found[is_found], (0, 0, 1))
    return Footing(float(np.median(found[is_found])), seeds)


def _column(window: ScanWindow, place: Array, reach: int) -> Array:
    """Return the points in the cell of a place, and in so many cells to each side."""
    row, column = int(place[1] / window.cell), int(place[0] / window.cell)
    firsts = (n * window.shape[1] + column - reach for n in range(row - reach, row + reach + 1))
    starts = window.starts
    return np.concatenate([window.points[starts[n] : starts[n + 2 * reach + 1]] for n in firsts])


def _flat_depth(depths: Array, usual: float) -> float:
    """Return the depth of a flat, bare patch near the `usual` one, or NaN."""
    near = depths[(np.abs(depths - usual) < SWAY) & (depths > 0)]
    if len(near) < 3:
        return np.nan
    middle = float(np.median(near))
    is_flat = np.median(np.abs(near - middle)) < FLAT
    return middle if is_flat and _is_bare(middle - depths) else np.nan


def _is_bare(rises: Array) -> bool:
    """Return whether few of the points in a column rise over a place as a wall's would."""
    return bool(np.count_nonzero((rises > WALL[0]) & (rises < WALL[1])) < ON_WALL * len(rises))


def _steepest_depths(window: ScanWindow, number: int) -> Array:
    """Return how far under the sensor a scan's steepest rays end, but for those on walls."""
    rays, origin = window.rays[number], window.origins[number]
    rays = rays[(rays[:, 2] < 0) & (rays[:, 3] > OWN_RANGE) & (rays[:, 3] < REACH)]
    rays = rays[np.argsort(rays[:, 2] / rays[:, 3])]
    sectors = np.floor(np.arctan2(rays[:, 1], rays[:, 0]) * SECTORS / (2 * np.pi))
    ends = origin + rays[np.unique(sectors, return_index=True)[1], :3]
    is_bare = [_is_bare(_column(window, end, 0)[:, 2] - end[2]) for end in ends]
    depths: Array = origin[2] - ends[np.array(is_bare, bool), 2]
    return depths


def _histogram(depths: Array) -> Array:
    return np.histogram(depths, round(HIGHEST / BIN), (0.0, HIGHEST))[0]


def _smoothed(votes: Array) -> Array:
    return np.convolve(votes, (1.0, 2.0, 1.0), "same")
