"""A map as one cloud: the mean of all points in each voxel."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.planar import lasting_voxels
from fracgm_ros.cloud.voxel_grid import voxel_means, weighted_means
from fracgm_ros.geometry import Array

# New voxels are merged into the map once they are as many as it has, and at least this many.
FEWEST_PENDING = 200_000


class VoxelCloud:
    """Its memory follows the size of the map, not the length of the recording."""

    def __init__(self, resolution: float) -> None:
        self.resolution = resolution
        self._means, self._weights = np.empty((0, 3)), np.empty(0)
        self._pending: list[Array] = []

    def add(self, points: Array) -> None:
        """Take (N, 3) points in the map's frame."""
        if len(points):
            self._pending.append(voxel_means(points, self.resolution))
        if sum(map(len, self._pending)) > max(len(self._means), FEWEST_PENDING):
            self._merge()

    def points(self, is_2d: bool) -> Array:
        """Return the (M, 3) map. A 2D one lies at z = 0, and lacks what was seldom hit."""
        self._merge()
        if not (is_2d and len(self._means)):
            return self._means
        return lasting_voxels(self._means * (1, 1, 0), self.resolution, self._weights)

    def _merge(self) -> None:
        if self._pending:
            points = np.vstack([self._means, *self._pending])
            weights = np.append(self._weights, np.ones(len(points) - len(self._weights)))
            self._pending.clear()
            merged = weighted_means(points, weights, self.resolution)
            self._means, self._weights = (each.copy() for each in merged)
