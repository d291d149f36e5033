"""What travels with the sensor, such as a deck, a mast or an operator, found from the data.

It fits best if the sensor is taken to stand still. So whatever stays in one place close to the
sensor, and hangs on to nothing that reaches farther out, is left out. If the sensor does stand
still, the rest shows that just as well. The ground stays in one place too, and a lidar's
rings on it do not touch each other. But nothing is ever seen beyond it, as it is beyond a deck.
"""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cleaning import SIZE_SAMPLE, even_sample
from fracgm_ros.cloud.pyramid import NEAR_SHARE
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array
from fracgm_ros.tracking.sensor import ScanView

# Cells along each edge of the cube around the sensor.
CELLS = 64
# A cell counts up by one in a scan that hits it, else down. From this count it is body. In a
# younger track, it is body if all scans hit it.
PERSISTENCE = 8
# The least share of a scan that must lie beyond the body's reach.
MIN_WORLD_SHARE = 0.05
_HIT, _WORLD = 1, 2
# The planes through three voxels near the sensor that are tried as the ground, or a wall.
PLANES = 64
# Radians by which the ground may fall away from its plane, and the share of a scan that may yet lie
# beyond that, as reflections do.
SLOPE, BEYOND = 0.05, 0.02


class Body:
    """The cells around the sensor that hold points in scan after scan."""

    def __init__(self, view: ScanView) -> None:
        """Take the view that sets the size of the cells."""
        self._reach, self._scans = (0.5 if view.sweep.is_2d else 2) * NEAR_SHARE * view.radius, 0
        self._bounds = _bounding_planes(view.voxels[:, :3], self._reach)
        # Each cell's count as of the last scan that hit it, and the number of that scan.
        self._counts, self._hit_at = np.zeros((2, (CELLS + 2) ** 3), np.int32)
        self._marks = np.zeros((CELLS + 2) ** 3, np.int8)

    def remove(self, points: Array) -> tuple[Array, Array]:
        """Return (N, 4) points less the body, and the cells to `keep`."""
        history = self._counts, self._hit_at, self._scans
        return _remove_body(points, self._reach, self._bounds, *history, self._marks)

    def keep(self, cells: Array) -> None:
        """Remember the scan that hit these cells."""
        faded = np.maximum(self._counts[cells] - (self._scans - self._hit_at[cells]), 0)
        self._scans += 1
        self._counts[cells], self._hit_at[cells] = (
            np.minimum(faded + 1, 2 * PERSISTENCE),
            self._scans,
        )


def _bounding_planes(voxels: Array, reach: float) -> Array:
    """Return the (K, 3) planes ``p . n = 1`` within `reach` that the rest of a scan lies before."""
    sample, near = even_sample(voxels, SIZE_SAMPLE), voxels[(voxels**2).sum(axis=1) < reach**2]
    if not len(near):
        return np.empty((0, 3))
    a, b, c = near[np.random.default_rng(0).integers(len(near), size=(3, PLANES))]
    normals = np.cross(b - a, c - a)
    offsets = (normals * a).sum(axis=1, keepdims=True)
    planes = (normals / (offsets + 1e-300))[offsets[:, 0] != 0]
    margins = SLOPE * np.outer(*(np.linalg.norm(each, axis=1) for each in (sample, planes)))
    bounds: Array = planes[np.mean(sample @ planes.T > 1 + margins, axis=0) < BEYOND]
    return bounds


@kernel
def _remove_body(
    points: Array,
    reach: float,
    bounds: Array,
    counts: Array,
    hit_at: Array,
    scans: int,
    marks: Array,
) -> tuple[Array, Array]:
    """Drop the points in or beside a cell that has the needed count. `marks` stays all zero."""
    edge, per_length = CELLS + 2, (CELLS - 1e-6) / (2 * reach)
    cell_of, hit = np.zeros(len(points), np.int32), np.empty(len(points), np.int32)
    stack, size, hits, beyond = np.empty(len(points), np.int32), 0, 0, 0
    rim = (reach - 1.5 / per_length) ** 2
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        squared = x * x + y * y + z * z
        beyond += squared >= reach * reach
        if squared < reach * reach:
            a, b = int((x + reach) * per_length) + 1, int((y + reach) * per_length) + 1
            cell = cell_of[i] = (a * edge + b) * edge + int((z + reach) * per_length) + 1
            if marks[cell] == 0:
                marks[cell], hit[hits], hits = _HIT, cell, hits + 1
            if squared > rim and marks[cell] != _WORLD:
                marks[cell], stack[size], size = _WORLD, cell, size + 1
    # What is connected to the rim is the world, as a floor or a wall is.
    while size:
        size -= 1
        cell = int(stack[size])
        for k in range(27):
            other = cell + _step(k)
            if marks[other] == _HIT:
                marks[other], stack[size], size = _WORLD, other, size + 1
    loose = 0
    for i in range(hits):
        cell = int(hit[i])
        hit[loose] = cell
        # A body stands in a world: what is all that the sensor sees encloses it, as a lift does.
        loose += marks[cell] == _HIT and beyond > MIN_WORLD_SHARE * len(points)
        marks[cell] = 0
    if loose == 0:
        return points, hit[:0]

    kept, count = np.empty(points.shape), 0
    for mark in (1, 0):
        for i in range(loose):
            if max(counts[hit[i]] - (scans - hit_at[hit[i]]), 0) >= min(scans, PERSISTENCE - 1):
                for k in range(27):
                    marks[hit[i] + _step(k)] = mark
        for i in range(len(points) * mark):
            is_body = cell_of[i] != 0 and marks[cell_of[i]] != 0
            for k in range(len(bounds) * is_body):
                along = bounds[k, 0] * points[i, 0] + bounds[k, 1] * points[i, 1]
                if along + bounds[k, 2] * points[i, 2] > 1 - 2 * SLOPE:
                    is_body = False
                    break
            if not is_body:
                for column in range(4):
                    kept[count, column] = points[i, column]
                count += 1
    return kept[:count], hit[:loose]


@helper
def _step(k: int) -> int:
    """Return the offset of the k-th of the 27 cells around a cell."""
    return ((k // 9 - 1) * (CELLS + 2) + k // 3 % 3 - 1) * (CELLS + 2) + k % 3 - 1
