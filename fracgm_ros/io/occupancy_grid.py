"""A 2D map of free, occupied and unknown cells, and nav_msgs/OccupancyGrid as one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import MAX_POINTS, Array
from fracgm_ros.io.trajectories import pose_of

GRID_TYPE = "nav_msgs/msg/OccupancyGrid"
# A cell's states, with the values of nav_msgs/OccupancyGrid.
FREE, OCCUPIED, UNKNOWN = 0, 100, -1
# Percent up to which a cell is free, and from which it is occupied: those of Nav2's map saver.
FREE_PERCENT, OCCUPIED_PERCENT = 25, 65
# Cells of a map: 660 m square at 5 cm. Pillow opens no image of more than 179 million pixels.
MAX_CELLS = 175_000_000


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """A 2D map. Raises InputError if its resolution or origin is no finite length.

    Attributes:
        cells: (rows, columns) int8 of FREE, OCCUPIED and UNKNOWN. Columns run along the origin's
            x axis, and rows along its y axis.
        resolution: the edge of a cell, in metres.
        origin: x, y and yaw (radians), in the map's frame, of the outer corner of ``cells[0, 0]``.
    """

    cells: Array
    resolution: float
    origin: tuple[float, float, float]

    def __post_init__(self) -> None:
        if not (self.resolution > 0 and math.isfinite(self.resolution + sum(self.origin))):
            raise InputError(
                f"the map's resolution is {self.resolution:g} and its origin {self.origin}"
            )

    def occupied_points(self) -> Array:
        """Return the (N, 3) middles of the occupied cells, at z = 0. Raises InputError."""
        is_occupied = self.cells == OCCUPIED
        count = np.count_nonzero(is_occupied)
        if not count:
            raise InputError("the map is empty: none of its cells is occupied")
        if count > MAX_POINTS:
            raise InputError(
                f"the map has {count} occupied cells, past the limit of {MAX_POINTS}; check "
                "negate and occupied_thresh"
            )
        rows, columns = np.divmod(np.flatnonzero(is_occupied), self.cells.shape[1])
        x, y, yaw = self.origin
        step = self.resolution * np.exp(1j * yaw)
        places = complex(x, y) + step * (columns + 0.5 + 1j * (rows + 0.5))
        return np.column_stack([places.real, places.imag, np.zeros(count)])


def check_cell_count(width: int, height: int) -> None:
    """Refuse a map of more than `MAX_CELLS`."""
    if width * height > MAX_CELLS:
        raise InputError(
            f"the map has {width} x {height} cells, past the limit of {MAX_CELLS}; crop it, or "
            "save it at a coarser resolution"
        )


def states_of_bytes() -> Array:
    """Return the (256,) int8 state for each byte, read as an occupancy in percent."""
    states = np.full(256, UNKNOWN, np.int8)
    states[: FREE_PERCENT + 1], states[OCCUPIED_PERCENT:101] = FREE, OCCUPIED
    return states


def grid_of_message(message: Any) -> OccupancyGrid:
    """Return the cells of a nav_msgs/OccupancyGrid. Raises InputError."""
    info = message.info
    check_cell_count(info.width, info.height)
    percent = np.asarray(message.data, np.int8)
    if len(percent) != info.width * info.height:
        raise InputError(f"the grid has {len(percent)} cells, not {info.width} x {info.height}")
    try:
        rotation = pose_of(info.origin)
    except ValueError:  # A quaternion that was left at 0.
        rotation = np.eye(4)
    corner, yaw = info.origin.position, math.atan2(rotation[1, 0], rotation[0, 0])
    cells = states_of_bytes()[percent.view(np.uint8)].reshape(info.height, info.width)
    return OccupancyGrid(cells, float(info.resolution), (float(corner.x), float(corner.y), yaw))
