"""The grid of a map that is still growing."""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array, invert
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.mapping.grid.drawing import DrawnGrid, GridDrawing
from fracgm_ros.mapping.grid.ground import Heights
from fracgm_ros.mapping.up import SAME, Up


class LiveGrid:
    """Draws only what is new, unless the settings have changed, or a loop has moved the map."""

    def __init__(self) -> None:
        self._drawing: GridDrawing | None = None
        self._up, self._levelled_at = Up(np.eye(4), ""), 0
        self._first: object = None

    def update(
        self, found: FinishedMap, resolution: float, heights: Heights
    ) -> tuple[DrawnGrid, Array]:
        """Return the grid, and the 4x4 pose in the map of the level frame that it is drawn in."""
        scans, drawing = found.grid_scans, self._drawing
        if scans[0] is not self._first:  # Another map has begun.
            self._first, self._levelled_at, drawing = scans[0], 0, None
        if len(scans) > 2 * self._levelled_at:
            up, self._levelled_at = found.find_up(), len(scans)
            is_same = up.turn[2] @ self._up.turn[2] > SAME
            self._up = Up(self._up.turn if is_same and drawing else up.turn, up.source)
        if drawing is None or (drawing.resolution, drawing.heights) != (resolution, heights):
            drawing = self._drawing = GridDrawing(resolution, heights)
        drawn = drawing.draw(scans, self._up.turn @ found.key_poses, self._up.source)
        return drawn, invert(self._up.turn)
