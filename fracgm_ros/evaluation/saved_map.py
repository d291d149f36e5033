"""The merged map that ``--save-map`` writes: the mean of all accepted points in each voxel."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cleaning import clean
from fracgm_ros.cloud.planar import lasting_voxels, lies_in_xy_plane
from fracgm_ros.cloud.strays import without_off_plane_strays
from fracgm_ros.cloud.voxel_grid import voxel_means, weighted_means
from fracgm_ros.geometry import Array, transform_points
from fracgm_ros.settings import Settings

# Without a chosen resolution, it is this share of the first scan's voxel size.
SHARE_OF_VOXEL = 0.5
# New voxels are merged into the map once they are as many as it has, and at least so many.
FEWEST_PENDING = 200_000


class SavedMap:
    """Its memory follows the size of the map, not the length of the recording."""

    def __init__(self, resolution: float, settings: Settings) -> None:
        """A `resolution` of 0 is chosen from the data. The ranges and the body box apply."""
        self.resolution, self._settings, self._is_2d = resolution, settings, True
        self._means, self._weights = np.empty((0, 3)), np.empty(0)
        self._pending: list[Array] = []

    def add(self, points: Array, T_map_cloud: Array, voxel_size: float) -> None:
        """Take a cloud's (N, 3) points, which may hold invalid ones."""
        self.resolution = self.resolution or SHARE_OF_VOXEL * voxel_size
        valid = without_off_plane_strays(clean(points, np.zeros(3), self._settings))
        if self.resolution and len(valid):
            self._is_2d = self._is_2d and lies_in_xy_plane(valid)
            self._pending.append(voxel_means(transform_points(T_map_cloud, valid), self.resolution))
            if sum(map(len, self._pending)) > max(len(self._means), FEWEST_PENDING):
                self._merge()

    def points(self) -> Array:
        """Return the (M, 3) map. A 2D one lies at z = 0, and lacks what only walked by."""
        self._merge()
        if not (self._is_2d and len(self._means)):
            return self._means
        return lasting_voxels(self._means * (1, 1, 0), self.resolution, self._weights)

    def _merge(self) -> None:
        if self._pending:
            points = np.vstack([self._means, *self._pending])
            weights = np.append(self._weights, np.ones(len(points) - len(self._weights)))
            self._means, self._weights = weighted_means(points, weights, self.resolution)
            self._pending.clear()
