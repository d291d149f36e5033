"""What a scanner can see of an occupancy grid: the faces of its obstacles."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from fracgm_ros.geometry import Array
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid

# Cells. A wall that SLAM has drawn is thinner than this, and its middle is the surface. A thicker
# one is a solid of a floor plan or a race track.
SOLID = 5
# Cells around an obstacle in which free space tells from which side it was seen.
SIDE_REACH = 3
# Cells along the edge of a part of the grid that is filtered at once, if it holds an obstacle.
TILE = 256


def visible_faces(grid: OccupancyGrid) -> Array:
    """Return (N, 6) middles of the occupied cells that can be seen, and the way to free space.

    That is a unit vector; or zero, if there is as much free space on the other side.
    """
    open_states = (FREE,) if (grid.cells == FREE).any() else (FREE, UNKNOWN)
    cells = _without_insides(grid.cells, open_states)
    if not (cells == OCCUPIED).any():
        cells = _without_insides(grid.cells, (FREE, UNKNOWN))
    points = replace(grid, cells=cells).occupied_points()
    rows, columns = np.nonzero(cells == OCCUPIED)

    (height, width), ways = cells.shape, np.zeros(len(rows), complex)
    offsets = np.arange(-SIDE_REACH, SIDE_REACH + 1)
    for way in (offsets[:, None] + 1j * offsets).ravel():
        row, column = rows + int(way.imag), columns + int(way.real)
        is_inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        sees_free = is_inside & np.isin(grid.cells[row % height, column % width], open_states)
        ways += sees_free * way / max(abs(way), 1.0)
    # A straight wall with free space on one side has about this sum.
    is_one_sided = np.abs(ways) > len(offsets) * SIDE_REACH / 2
    ways = is_one_sided * ways / np.maximum(np.abs(ways), 1.0) * np.exp(1j * grid.origin[2])
    return np.column_stack([points, ways.real, ways.imag, np.zeros(len(ways))])


def _without_insides(cells: Array, open_states: tuple[int, ...]) -> Array:
    """Return the cells, with those of a solid unknown unless they lie beside an open one."""
    shown = cells.copy()
    for top, left in product(*(range(0, length, TILE) for length in cells.shape)):
        row, column = max(top - SOLID, 0), max(left - SOLID, 0)
        part = cells[row : top + TILE + SOLID, column : left + TILE + SOLID]
        if not (is_occupied := part == OCCUPIED).any():
            continue
        # Beyond the grid's edge, a solid goes on.
        is_solid = ndimage.maximum_filter(ndimage.minimum_filter(is_occupied, SOLID), SOLID)
        is_hidden = is_solid & ~ndimage.maximum_filter(np.isin(part, open_states), 3)
        is_hidden = is_hidden[top - row :, left - column :][:TILE, :TILE]
        shown[top : top + TILE, left : left + TILE][is_hidden] = UNKNOWN
    return shown
