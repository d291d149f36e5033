"""What travels with the sensor, such as a deck, a mast or an operator, found from the data.

It fits best if the sensor is taken to stand still. So whatever stays in one place close to the
sensor, and hangs on to nothing that reaches farther out, is left out. If the sensor does stand
still, the rest shows that just as well. A lidar's rings on the floor stay in one place too, and do
not touch each other; they are known by their plane, which goes on farther out.
"""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.cloud.pyramid import NEAR_SHARE
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Cells along each edge of the cube around the sensor.
CELLS = 64
# A cell counts up by one in a scan that hits it, else down. From this count it is body. In a
# younger track, it is body if all scans hit it.
PERSISTENCE = 8
# The least share of a scan that must lie beyond the body's reach.
MIN_WORLD_SHARE = 0.05
_HIT, _WORLD = 1, 2
# The floor is found by RANSAC: the planes that are tried, the voxels that they are tried on, the
# share of those just beyond the reach that it must hold, and its thickness in cells.
PLANES, PLANE_SAMPLE, MIN_FLOOR_SHARE, FLOOR_THICKNESS = 64, 400, 0.15, 0.25


class Body:
    """The cells around the sensor that hold points in scan after scan."""

    def __init__(self, voxels: Array, radius: float, is_2d: bool) -> None:
        """Take a scan's (N, 3) voxel means, and their root mean square range."""
        self._share = (0.5 if is_2d else 2) * NEAR_SHARE
        self._reach, self._scans = self._share * radius, 0
        self._floor = _floor(voxels, self._reach)
        # Each cell's count as of the last scan that hit it, and the number of that scan.
        self._counts, self._hit_at = np.zeros((2, (CELLS + 2) ** 3), np.int32)
        self._marks = np.zeros((CELLS + 2) ** 3, np.int8)

    def remove(self, points: Array) -> tuple[Array, Array]:
        """Return (N, 4) points less the body, and the cells to `keep`."""
        history = self._counts, self._hit_at, self._scans
        return _remove_body(points, self._reach, self._floor, *history, self._marks)

    def keep(self, cells: Array) -> None:
        """Remember the scan that hit these cells."""
        faded = np.maximum(self._counts[cells] - (self._scans - self._hit_at[cells]), 0)
        self._scans += 1
        self._counts[cells], self._hit_at[cells] = (
            np.minimum(faded + 1, 2 * PERSISTENCE),
            self._scans,
        )


def _floor(voxels: Array, reach: float) -> Array:
    """Return (n, d) of the plane n . p = d that goes on beyond `reach`; d is infinite if none."""
    ranges = np.linalg.norm(voxels, axis=1)
    inner, outer = (even_sample(voxels[ranges // reach == k], PLANE_SAMPLE) for k in (0, 1))
    none = np.array([0.0, 0.0, 1.0, np.inf])
    if not (len(inner) and len(outer)):
        return none
    a, b, c = inner[np.random.default_rng(0).integers(len(inner), size=(3, PLANES))]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    offsets, thickness = np.einsum("pi,pi->p", normals, a), FLOOR_THICKNESS * 2 * reach / CELLS
    near, far = (
        np.mean(np.abs(np.einsum("ni,pi->np", each, normals) - offsets) < thickness, axis=0)
        for each in (inner, outer)
    )
    # A plane through the sensor is one sweep of a beam, whatever it hits.
    support = near * (far >= MIN_FLOOR_SHARE) * (np.abs(offsets) > thickness)
    best = np.argmax(support)
    return np.append(normals[best], offsets[best]) if support[best] else none


@kernel
def _remove_body(
    points: Array,
    reach: float,
    floor: Array,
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
            along = floor[0] * points[i, 0] + floor[1] * points[i, 1] + floor[2] * points[i, 2]
            if (
                not (cell_of[i] and marks[cell_of[i]])
                or abs(along - floor[3]) * per_length <= 2 * FLOOR_THICKNESS
            ):
                for column in range(4):
                    kept[count, column] = points[i, column]
                count += 1
    return kept[:count], hit[:loose]


@helper
def _step(k: int) -> int:
    """Return the offset of the k-th of the 27 cells around a cell."""
    return ((k // 9 - 1) * (CELLS + 2) + k // 3 % 3 - 1) * (CELLS + 2) + k % 3 - 1
