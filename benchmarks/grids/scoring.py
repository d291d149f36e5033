"""What a site truly offers a robot, what its sensor saw of that, and how a grid compares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.grids.sites import Site, SiteScan
from fracgm_ros.geometry import Array, transform_points
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid

# Metres: the cells of the truth.
CELL = 0.05
# Metres: a robot drives over a step of the first height, and must not meet one of the second. It is
# as tall as the third.
HARMLESS, HARMFUL, TALL = 0.05, 0.1, 1.5
# Metres within which a return shows a place, and within which an occupied cell marks it.
SEEN, MARKED = 0.1, 0.15
# Metres: the radius of the robot that plans.
RADIUS = 0.25


class Score(NamedTuple):
    """Cells of the truth, among those that were seen; and those of danger that a plan reaches."""

    outline: int
    marked: int
    floor: int
    free: int
    blocked: int
    dangerous: int


class Truth:
    """Masks over the site's `places`, whose rows run along y.

    Attributes:
        hazard: obstacles, steps, and all ground that cannot be reached without crossing one.
        outline: the hazard's border with the drivable floor.
        floor: what is drivable, and farther from any step or obstacle than a mark may be.
    """

    def __init__(self, site: Site) -> None:
        self._site, self._low = site, -np.array([site.length, site.yard]) - 0.5
        axes = (
            np.arange(a, b + 0.5, CELL)
            for a, b in zip(self._low, (site.length, site.width), strict=True)
        )
        self.places = np.stack(np.meshgrid(*axes), axis=-1) + CELL / 2
        heights = site.ground(self.places)
        steps = heights - ndimage.minimum_filter(heights, 3)
        solid = (np.abs(self.places[..., 0]) > site.length) | (self.places[..., 1] > site.width)
        for footprint in site.footprints:
            solid |= footprint.distance(self.places) == 0
        parts = ndimage.label(~solid & (steps < HARMLESS))[0]
        drivable = parts == parts[self._index(site.route[0, :2, 3])]
        self.hazard = ~drivable & (solid | (steps < HARMLESS) | (steps > HARMFUL))
        self.outline = self.hazard & ndimage.binary_dilation(drivable)
        distances, nearest = ndimage.distance_transform_edt(~drivable, return_indices=True)
        self._level, self._is_air = (
            heights[tuple(nearest)],
            (heights < 0) & (distances * CELL < 0.5),
        )
        self.floor = ndimage.distance_transform_edt(drivable) * CELL > MARKED + CELL
        self._hit, self._landed, self._crossed = np.zeros((3, *heights.shape), bool)

    def see(self, scan: SiteScan) -> None:
        """Note where rays met obstacles, met the floor, and went down beside the drop."""
        index, origin = self._index(scan.ends[:, :2]), scan.pose[:3, 3]
        level = np.minimum(self._level[index], self._site.ground(scan.ends[:, :2]).clip(0))
        heights = scan.ends[:, 2] - level
        self._hit[self._index(scan.ends[(heights > HARMFUL) & (heights < TALL), :2])] = True
        self._landed[self._index(scan.ends[np.abs(heights) < 0.01, :2])] = True
        down = scan.ends[scan.ends[:, 2] < -HARMFUL] - origin
        self._crossed[self._index((origin - down * origin[2] / down[:, 2:])[:, :2])] = True

    def seen(self) -> tuple[Array, Array]:
        """Return the outline and the floor that the sensor saw.

        It saw the edge of the drop where it saw both the floor up to it and the air beyond it.
        """
        shows_drop = _near(self._landed, SEEN) & _near(self._crossed & self._is_air, 2 * SEEN)
        outline = self.outline & (_near(self._hit, SEEN) | shows_drop)
        return outline, self.floor & _near(self._landed, SEEN)

    def states(self, grid: OccupancyGrid, T_map_world: Array) -> tuple[Array, Array, Array]:
        """Return each place's state in a grid, whether it is marked, and if a plan gets there."""

        def look_up(table: Array, places: Array, outside: object) -> Array:
            points = np.column_stack([places, self._site.ground(places).clip(0)])
            cells = (
                transform_points(T_map_world, points)[:, :2] - grid.origin[:2]
            ) / grid.resolution
            index = np.floor(cells + 1).astype(int).clip(0, np.add(table.shape[::-1], 1))
            return np.pad(table, 1, constant_values=outside)[index[:, 1], index[:, 0]]

        room = ndimage.distance_transform_edt(grid.cells != OCCUPIED) * grid.resolution
        parts = ndimage.label((room > RADIUS) & (grid.cells == FREE), np.ones((3, 3)))[0]
        driven = np.setdiff1d(look_up(parts, self._site.route[:, :2, 3], 0), 0)
        tables = (
            (grid.cells, UNKNOWN),
            (room <= MARKED + 1e-6, False),
            (np.isin(parts, driven), False),
        )
        places = self.places.reshape(-1, 2)
        states, marked, reached = (
            look_up(table, places, outside).reshape(self.floor.shape) for table, outside in tables
        )
        return states, marked, reached

    def score(self, grid: OccupancyGrid, T_map_world: Array) -> Score:
        """Compare a grid whose frame has the world at a 4x4 pose."""
        (outline, floor), (states, marked, reached) = self.seen(), self.states(grid, T_map_world)
        masks = outline, outline & marked, floor, floor & (states == FREE)
        others = self.floor & (states == OCCUPIED), self.hazard & reached
        return Score(*(int(mask.sum()) for mask in (*masks, *others)))

    def _index(self, places: Array) -> tuple[Array, Array]:
        index = ((places - self._low) / CELL).astype(int)
        index = index.clip(0, np.subtract(self.places.shape[1::-1], 1))
        return index[..., 1], index[..., 0]


def _near(mask: Array, distance: float) -> Array:
    return ndimage.distance_transform_edt(~mask) * CELL <= distance + 1e-6
