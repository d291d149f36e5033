"""Some scans in the rectangle of cells that they reach, with their points sorted into columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.grid.scans import Thinned
from fracgm_ros.mapping.key_frames import KeyFrame

# Metres within which points count. There, a tilt of 0.1 degrees is as high as a kerb.
REACH = 40.0
# Cells along a tile's edge. A window is made of whole tiles.
TILE = 64
# Empty cells around the points at least, so that no look at a cell's neighbours leaves the window.
BORDER = 8


class ScanWindow:
    """Coordinates are from its corner, but z is the map's.

    Attributes:
        corner: the column and row of its first cell in the map; `shape` is rows, then columns.
        origins: (S, 3) of the scans.
        rays: for each scan, (N, 4) float32 rows of x, y and z from its origin, and the horizontal
            range. Those beyond `REACH` are among them.
        carried: for each scan, the row from which its rays end on what travels with the sensor.
        points: (M, 5) float32 x, y, z, range, and 1 unless carried, of all within reach, by cell.
        starts: where each cell's `points` begin, and lastly their number.
    """

    def __init__(self, scans: Sequence[Thinned], poses: Array, cell: float) -> None:
        """Place scans at (S, 4, 4) `poses`, among cells of this edge."""
        self.cell, self.is_2d = cell, scans[0].frame.is_2d
        self.rays: list[Array] = []
        bounds = np.tile(poses[:, None, :2, 3], (1, 2, 1))
        self.carried = [len(frame.packed) - carried for frame, carried in scans]
        for scan, pose, box in zip(scans, poses, bounds, strict=True):
            self.rays.append(rays_of(scan.frame, pose, box))
        low = np.floor((bounds[:, 0].min(axis=0) / cell - BORDER) / TILE).astype(int)
        high = np.ceil((bounds[:, 1].max(axis=0) / cell + BORDER) / TILE).astype(int)
        self.corner = TILE * low
        self.shape = TILE * int(high[1] - low[1]), TILE * int(high[0] - low[0])
        self.origins = poses[:, :3, 3] - (*(cell * self.corner), 0.0)
        self.starts = np.zeros(self.shape[0] * self.shape[1] + 2, np.int32)
        self.points = np.empty((0, 5), np.float32)
        if not self.is_2d:
            self._sort()

    def cells_of(self, places: Array) -> tuple[Array, Array]:
        """Return the rows and the columns of (N, 2+) places."""
        return (places[:, 1] / self.cell).astype(int), (places[:, 0] / self.cell).astype(int)

    def path(self) -> Array:
        """Return (P, 3) places from each origin to the next, less than a cell apart."""
        steps = np.linalg.norm(np.diff(self.origins, axis=0), axis=1)
        reached = np.append(0.0, np.cumsum(steps))
        along = np.linspace(0.0, reached[-1], int(2 * reached[-1] / self.cell) + 2)
        return np.column_stack([np.interp(along, reached, axis) for axis in self.origins.T])

    def _sort(self) -> None:
        """A counting sort: each scan is gone through once to count, and once to place."""
        for counts, slots in (True, self.starts[2:]), (False, self.starts[1:]):
            for scan in zip(self.rays, self.carried, self.origins, strict=True):
                _distribute(*scan, self.cell, self.shape[1], counts, slots, self.points)
            if counts:
                np.cumsum(self.starts, out=self.starts)
                self.points = np.empty((self.starts[-1], 5), np.float32)


def rays_of(frame: KeyFrame, pose: Array, box: Array | None = None) -> Array:
    """Return a scan's rays at a 4x4 pose, as a `ScanWindow` has them."""
    box = np.zeros((2, 2)) if box is None else box
    return _turned(frame.packed.astype(np.float32), frame.voxel_size * pose[:3, :3], box)


@kernel
def _turned(points: Array, turn: Array, box: Array) -> Array:
    """Return (N, 4) rays. Widen the 2x2 `box`, whose two corners are their origin, around them."""
    rays, x, y = np.empty((len(points), 4), np.float32), box[0, 0], box[0, 1]
    for i in range(len(points)):
        a, b, c = points[i, 0], points[i, 1], points[i, 2]
        for axis in range(3):
            rays[i, axis] = turn[axis, 0] * a + turn[axis, 1] * b + turn[axis, 2] * c
        rays[i, 3] = np.sqrt(rays[i, 0] * rays[i, 0] + rays[i, 1] * rays[i, 1])
        if rays[i, 3] < REACH:
            box[0, 0], box[1, 0] = min(box[0, 0], x + rays[i, 0]), max(box[1, 0], x + rays[i, 0])
            box[0, 1], box[1, 1] = min(box[0, 1], y + rays[i, 1]), max(box[1, 1], y + rays[i, 1])
    return rays


@kernel
def _distribute(
    rays: Array,
    carried: int,
    origin: Array,
    cell: float,
    width: int,
    counts: bool,
    slots: Array,
    points: Array,
) -> None:
    """Move the slot of each point's cell on by one. Unless it only `counts`, put it there."""
    for i in range(len(rays)):
        if rays[i, 3] < REACH:
            x, y = origin[0] + rays[i, 0], origin[1] + rays[i, 1]
            index = int(y / cell) * width + int(x / cell)
            if not counts:
                at = slots[index]
                points[at, 0], points[at, 1], points[at, 4] = x, y, i < carried
                points[at, 2], points[at, 3] = origin[2] + rays[i, 2], rays[i, 3]
            slots[index] += 1
