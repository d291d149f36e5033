"""What a scanner can see of an occupancy grid: the faces of its obstacles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from fracgm_ros.geometry import Array
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid

# Cells. A wall that SLAM has drawn is thinner than this, and its middle is the surface. A thicker
# one is a solid of a floor plan or a race track.
SOLID = 5
# Cells around an obstacle in which free space tells from which side it was seen.
SIDE_REACH = 3


def visible_faces(grid: OccupancyGrid) -> Array:
    """Return (N, 6) middles of the occupied cells that can be seen, and the way to free space.

    That is a unit vector; or zero, if there is as much free space on the other side.
    """
    is_occupied = grid.cells == OCCUPIED
    is_free = grid.cells == FREE if (grid.cells == FREE).any() else ~is_occupied
    # Beyond its edge, a solid goes on.
    is_solid = ndimage.maximum_filter(ndimage.minimum_filter(is_occupied, SOLID), SOLID)
    is_hidden = is_solid & ~ndimage.maximum_filter(is_free, 3)
    if not (is_occupied & ~is_hidden).any():
        is_hidden = is_solid & ndimage.minimum_filter(is_occupied, 3)
    cells = np.where(is_hidden, np.int8(UNKNOWN), grid.cells)
    points, (rows, columns) = (
        replace(grid, cells=cells).occupied_points(),
        np.nonzero(cells == OCCUPIED),
    )

    padded, ways = np.pad(is_free, SIDE_REACH), np.zeros(len(rows), complex)
    offsets = np.arange(-SIDE_REACH, SIDE_REACH + 1)
    for way in (offsets[:, None] + 1j * offsets).ravel():
        sees_free = padded[rows + SIDE_REACH + int(way.imag), columns + SIDE_REACH + int(way.real)]
        ways += sees_free * way / max(abs(way), 1.0)
    # A straight wall with free space on one side has about this sum.
    is_one_sided = np.abs(ways) > len(offsets) * SIDE_REACH / 2
    ways = is_one_sided * ways / np.maximum(np.abs(ways), 1.0) * np.exp(1j * grid.origin[2])
    return np.column_stack([points, ways.real, ways.imag, np.zeros(len(ways))])
