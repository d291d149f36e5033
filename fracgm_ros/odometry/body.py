"""What travels with the sensor, such as a deck, a mast or an operator, found from the data.

It fits best if the sensor is taken to stand still. So whatever stays in one place close to the
sensor, and hangs on to nothing that reaches farther out, is left out. If the sensor does stand
still, the rest shows that just as well. A lidar's rings on the floor stay in one place too, and do
not touch each other; they are known by their plane, which goes on farther out.
"""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Cells along each edge of the cube around the sensor.
CELLS = 64
# A cell counts up by one in a scan that hits it, else down. From this count it is body. Before so
# many scans, it is body if all of them hit it.
PERSISTENCE = 8
_HIT, _WORLD = 1, 2
# The floor is sought among so many planes, through so many voxels at most. It holds this share of
# the voxels just beyond the reach, within this share of a cell.
PLANES, PLANE_SAMPLE, MIN_FLOOR_SHARE, FLOOR_THICKNESS = 64, 400, 0.15, 0.25


class Body:
    """The cells around the sensor that hold points in scan after scan."""

    def __init__(self, cloud: Pyramid) -> None:
        """Take its reach from a `cloud` in the sensor's frame."""
        self._reach = (0.5 if cloud.is_2d else 2) * cloud.near_field
        self._counts, self._scans = np.zeros((CELLS + 2,) * 3, np.int8), 0
        self._floor = _floor(cloud.voxels, self._reach)

    def blank(self, points: Array) -> Array:
        """Set those of (N, 3) points that are body to (0, 0, 0). Return the counts to `keep`."""
        counts = self._counts.copy()
        needed = min(self._scans + 1, PERSISTENCE)
        _count_and_blank(points, self._reach, self._floor, counts, needed)
        return counts

    def keep(self, counts: Array) -> None:
        """Remember the scan that gave these counts."""
        self._counts, self._scans = counts, self._scans + 1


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
def _count_and_blank(points: Array, reach: float, floor: Array, counts: Array, needed: int) -> None:
    """Update `counts`; blank the points in or beside a cell that has the `needed` count."""
    edge, per_length = CELLS + 2, (CELLS - 1e-6) / (2 * reach)
    flat, cell_of = counts.reshape(-1), np.zeros(len(points), np.int32)
    state, stack, size = np.zeros(len(flat), np.int8), np.empty(len(flat), np.int32), 0
    rim = (reach - 1.5 / per_length) ** 2
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        squared = x * x + y * y + z * z
        if 0 < squared < reach * reach:
            a, b = int((x + reach) * per_length) + 1, int((y + reach) * per_length) + 1
            cell = cell_of[i] = (a * edge + b) * edge + int((z + reach) * per_length) + 1
            if squared > rim and state[cell] != _WORLD:
                state[cell], stack[size], size = _WORLD, cell, size + 1
            state[cell] = max(state[cell], _HIT)
    # What is connected to the rim is the world, as a floor or a wall is.
    while size:
        size -= 1
        cell = int(stack[size])
        for k in range(27):
            other = cell + _step(k)
            if state[other] == _HIT:
                state[other], stack[size], size = _WORLD, other, size + 1
    for cell in range(len(flat)):
        flat[cell] = min(max(flat[cell] + (1 if state[cell] == _HIT else -1), 0), 2 * PERSISTENCE)
    is_body = np.zeros(len(flat), np.int8)
    for cell in range(len(flat)):
        if flat[cell] >= needed:
            for k in range(27):
                is_body[cell + _step(k)] = 1
    for i in range(len(points)):
        if cell_of[i] and is_body[cell_of[i]]:
            along = floor[0] * points[i, 0] + floor[1] * points[i, 1] + floor[2] * points[i, 2]
            if abs(along - floor[3]) * per_length > 2 * FLOOR_THICKNESS:
                points[i, 0] = points[i, 1] = points[i, 2] = 0.0


@helper
def _step(k: int) -> int:
    """Return the offset of the k-th of the 27 cells around a cell."""
    return ((k // 9 - 1) * (CELLS + 2) + k // 3 % 3 - 1) * (CELLS + 2) + k % 3 - 1
