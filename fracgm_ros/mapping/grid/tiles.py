"""The evidence for a whole map, in tiles: new scans cost only the tiles that they reach."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.io.occupancy_grid import MAX_CELLS, OCCUPIED, UNKNOWN, OccupancyGrid
from fracgm_ros.mapping.grid.obstacles import OBSTACLE, PARTS, cells_of, keys_of
from fracgm_ros.mapping.grid.verdicts import FLOOR, NOTHING
from fracgm_ros.mapping.grid.window import TILE, ScanWindow


@dataclass(frozen=True)
class Scales:
    """The edges, in metres, of the cells of the floor, of the obstacles, and of the grid."""

    floor: float
    obstacles: float
    grid: float


@dataclass(frozen=True, eq=False)
class Tile:
    """A square of `TILE` cells of the floor, and the obstacles whose cells' middles it holds.

    `is_occupied` tells which of those are drawn, and `states` how the floor is.
    """

    column: int
    row: int
    scales: Scales
    floor: Array
    obstacles: Array
    is_occupied: Array
    states: Array

    @cached_property
    def patch(self) -> tuple[int, int, Array]:
        """The first column and row of the grid's cells that lie on it, and their states."""
        ratio = self.scales.grid / self.scales.floor
        edge = TILE / ratio
        columns, rows = (
            np.arange(math.ceil(n * edge - 0.5), math.ceil((n + 1) * edge - 0.5))
            for n in (self.column, self.row)
        )
        own_columns, own_rows = (
            ((each + 0.5) * ratio - n * TILE).astype(int).clip(0, TILE - 1)
            for each, n in ((columns, self.column), (rows, self.row))
        )
        states = self.states[np.ix_(own_rows, own_columns)]
        known = [np.flatnonzero((states != UNKNOWN).any(axis=axis)) for axis in (0, 1)]
        if not len(known[0]):
            return 0, 0, states[:0, :0]
        (left, right), (low, high) = ((each[0], each[-1] + 1) for each in known)
        return int(columns[left]), int(rows[low]), states[low:high, left:right]

    @cached_property
    def marks(self) -> Array:
        """The (N, 2) columns and rows of the grid's cells that obstacles and edges occupy."""
        scales = self.scales
        cells = np.column_stack(cells_of(self.obstacles["key"][self.is_occupied]))
        parts = np.ascontiguousarray(self.obstacles["parts"][self.is_occupied], "<u8")
        bits = np.unpackbits(parts.view(np.uint8), bitorder="little").reshape(-1, PARTS, PARTS)
        number, row, column = np.nonzero(bits)
        places = scales.obstacles * (cells[number] + (np.column_stack([column, row]) + 0.5) / PARTS)
        if scales.grid > scales.floor:  # The patch may miss an edge.
            edges = np.argwhere(self.states == OCCUPIED)[:, ::-1]
            edges = edges + TILE * np.array([self.column, self.row]) + 0.5
            places = np.vstack([places, scales.floor * edges])
        keys = keys_of(*np.floor(places / scales.grid).astype(np.int64).T)
        return np.column_stack(cells_of(np.unique(keys)))


class GridTiles:
    """A tile never changes, so a `copy` is cheap, and shares what was drawn of each."""

    def __init__(self, scales: Scales) -> None:
        self.scales = scales
        self._tiles: dict[tuple[int, int], Tile] = {}

    def copy(self) -> GridTiles:
        """Return tiles that may be written to without changing these."""
        other = GridTiles(self.scales)
        other._tiles = dict(self._tiles)
        return other

    def read(self, window: ScanWindow) -> tuple[Array, Array]:
        """Return a window's cells of `FLOOR`, and its rows of `OBSTACLE`."""
        floor, obstacles = np.zeros(window.shape, FLOOR), [np.zeros(0, OBSTACLE)]
        for place, part in _parts(window):
            if tile := self._tiles.get(place):
                floor[part] = tile.floor
                obstacles.append(tile.obstacles)
        return floor, np.concatenate(obstacles)

    def write(
        self, window: ScanWindow, floor: Array, obstacles: Array, is_occupied: Array, states: Array
    ) -> None:
        """Replace what `read` has returned, with the obstacles and the floor's states to draw."""
        per_tile = self.scales.obstacles / (TILE * self.scales.floor)
        middles = np.add(cells_of(obstacles["key"]), 0.5)
        homes = keys_of(*np.floor(middles * per_tile).astype(np.int64))
        order = np.argsort(homes, kind="stable")
        homes = homes[order]
        for place, part in _parts(window):
            home = keys_of(*np.array(place, np.int64))
            own = order[np.searchsorted(homes, home) : np.searchsorted(homes, home, "right")]
            if len(own) or (floor["verdict"][part] != NOTHING).any():
                content = floor[part].copy(), obstacles[own], is_occupied[own], states[part].copy()
                self._tiles[place] = Tile(*place, self.scales, *content)
            else:
                self._tiles.pop(place, None)

    def grid(self, path: Array) -> OccupancyGrid | int:
        """Return the known cells and those of an (N, 2) `path`, within a border of one.

        If they are more than a map may have, return their number.
        """
        size, tiles = self.scales.grid, self._tiles.values()
        patches = [tile.patch for tile in tiles if tile.patch[2].size]
        marks = np.vstack([np.zeros((0, 2), np.int64), *(tile.marks for tile in tiles)])
        corners = [*np.floor(path / size), *((column, row) for column, row, _ in patches)]
        corners += [(c + states.shape[1] - 1, r + states.shape[0] - 1) for c, r, states in patches]
        extremes = np.vstack([corners, marks]).astype(np.int64)
        low, high = extremes.min(axis=0) - 1, extremes.max(axis=0) + 2
        width, height = (high - low).tolist()
        if width * height > MAX_CELLS:
            return int(width * height)
        cells = np.full((height, width), UNKNOWN, np.int8)
        for column, row, states in patches:
            cells[row - low[1] :, column - low[0] :][: len(states), : states.shape[1]] = states
        cells[marks[:, 1] - low[1], marks[:, 0] - low[0]] = OCCUPIED
        return OccupancyGrid(cells, size, (float(size * low[0]), float(size * low[1]), 0.0))


def _parts(window: ScanWindow) -> Iterator[tuple[tuple[int, int], tuple[slice, slice]]]:
    """Yield the column and row of each tile of a window, and its cells there."""
    first_column, first_row = (window.corner // TILE).tolist()
    for row, column in np.ndindex(window.shape[0] // TILE, window.shape[1] // TILE):
        part = slice(TILE * row, TILE * (row + 1)), slice(TILE * column, TILE * (column + 1))
        yield (first_column + column, first_row + row), part
