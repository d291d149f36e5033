"""A map as Nav2's grid of free, occupied and unknown cells. Lengths are metres, and z is up."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.cells import empty_table
from fracgm_ros.cloud.voxel_grid import group_by_cell
from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from fracgm_ros.localization.level_slice import BEAMS, MAX_HEIGHT
from fracgm_ros.mapping.moved import StaticPoints

# Of the key frames whose rays reach a cell, the share that must end in it. From afar, the rings of
# a 3D lidar miss a low obstacle.
OCCUPIED_SHARE_2D, OCCUPIED_SHARE_3D = 0.25, 0.1
# Metres: an obstacle rises this far above the lowest point in a square of the second width.
STEP_HEIGHT, GROUND_CELL = 0.2, 0.5
# Usual ranges within which points count.
REACH = 5.0
# Cells that are counted in memory: 400 MB. A larger map gets larger cells.
MOST_CELLS = 50_000_000


class Occupancy:
    """Counts, for each cell, the key frames whose rays reach it, and those that end in it."""

    def __init__(self, places: Array, radii: Array, resolution: float) -> None:
        """Cover what key frames at (N, 2) `places`, with these usual ranges, may see."""
        reach = (REACH * radii)[:, None]
        low, high = (places - reach).min(axis=0), (places + reach).max(axis=0)
        self._cell = max(resolution, math.sqrt(np.prod(high - low) / MOST_CELLS))
        self._low = self._cell * (np.floor(low / self._cell) - 1)
        width, height = ((high - self._low) / self._cell).astype(int) + 2
        self._counts = np.zeros((height, width, 2), np.uint16)
        self._last = np.zeros((height, width), np.int32)
        self._first = tuple(((places[0] - self._low) / self._cell).astype(int)[::-1])
        self._number, self._share = 0, OCCUPIED_SHARE_2D

    def add(self, static: StaticPoints) -> None:
        """Count one key frame."""
        frame, pose, points = static.frame, static.pose, static.points
        rays = np.einsum("ij,nj->ni", pose[:3, :3], points)
        rays = rays[np.hypot(rays[:, 0], rays[:, 1]) < REACH * frame.radius]
        hits = ends = rays
        if not frame.is_2d:
            self._share, (hits, ends) = OCCUPIED_SHARE_3D, _obstacles_and_free_rays(rays)
        start = (pose[:2, 3] - self._low) / self._cell
        hits, ends = (start + each[:, :2] / self._cell for each in (hits, ends))
        self._number += 1
        count_rays(start, hits, ends, self._number, self._counts, self._last)

    def grid(self) -> OccupancyGrid:
        """Return the known cells, with a border of one that is not."""
        self._last[self._first] = 1  # Even a map without rays has a cell.
        rows, columns = (np.flatnonzero(self._last.any(axis=axis)) for axis in (1, 0))
        hits, visits = np.moveaxis(
            self._counts[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], 2, 0
        )
        cells = np.where(visits > 0, np.int8(FREE), np.int8(UNKNOWN))
        cells[hits > np.float32(self._share) * visits] = OCCUPIED
        x, y = (self._low + self._cell * np.array([columns[0] - 1, rows[0] - 1])).tolist()
        return OccupancyGrid(np.pad(cells, 1, constant_values=UNKNOWN), self._cell, (x, y, 0.0))


def _obstacles_and_free_rays(rays: Array) -> tuple[Array, Array]:
    """Of (N, 3) rays, return those that end on obstacles, and where free space ends each way.

    That is at the nearest obstacle, or else at the farthest ground.
    """
    squares, sums = group_by_cell(rays * (1, 1, 0), 1 / GROUND_CELL, 0.0, *empty_table(len(rays)))
    lowest, is_low = np.full(len(sums), np.inf), rays[:, 2] < MAX_HEIGHT
    np.minimum.at(lowest, squares, rays[:, 2])
    is_raised = rays[:, 2] > lowest[squares] + STEP_HEIGHT
    rays, is_obstacle = rays[is_low], is_raised[is_low]
    ranges = np.hypot(rays[:, 0], rays[:, 1])
    order = np.lexsort((np.where(is_obstacle, ranges, -ranges), ~is_obstacle))
    beams = np.rint(np.arctan2(rays[order, 1], rays[order, 0]) * BEAMS / (2 * np.pi))
    return rays[is_obstacle], rays[order[np.unique(beams, return_index=True)[1]]]


@kernel
def count_rays(
    start: Array, hits: Array, ends: Array, number: int, counts: Array, last: Array
) -> None:
    """Count the cells of (N, 2) `hits`, and those on the way from `start` to each of `ends`.

    Lengths are in cells. A cell counts once for each `number`, which `last` remembers.
    """
    for i in range(len(hits)):
        row, column = int(hits[i, 1]), int(hits[i, 0])
        if last[row, column] != number and counts[row, column, 1] < 65535:
            last[row, column] = number
            counts[row, column, 0] += 1
            counts[row, column, 1] += 1
    for i in range(len(ends)):
        x, y = ends[i, 0] - start[0], ends[i, 1] - start[1]
        length = math.hypot(x, y)
        for step in range(int(2 * (length - 1))):
            share = step / (2 * length)
            row, column = int(start[1] + share * y), int(start[0] + share * x)
            if last[row, column] != number and counts[row, column, 1] < 65535:
                last[row, column] = number
                counts[row, column, 1] += 1
