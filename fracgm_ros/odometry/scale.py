"""The automatic voxel size of a track, chosen anew where the scene widens or narrows."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.cleaning import bulk_size
from fracgm_ros.geometry import Array
from fracgm_ros.odometry.local_map import SPACING, LocalMap
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.sensor import ScanView, Sensor3D
from fracgm_ros.tracking.sweep import Sweep

# The voxel size is chosen anew once the scans' size has changed by this factor.
RESCALE_FACTOR = 1.7


class Scale:
    """The `voxel_size` that suits the scans, unless the settings name one."""

    def __init__(self, sensor: Sensor3D, first: Sweep, pose: Array, settings: Settings) -> None:
        """Begin with a sweep at a 4x4 `pose`. Raises UnusableScanError."""
        scan, self._sensor, self._place = first.scan(settings), sensor, pose[:3, 3]
        self._size = self._usual_size = scan.size()
        self.voxel_size = settings.voxel_size or sensor.voxel_size(scan)

    def obey(self, settings: Settings, local_map: LocalMap) -> None:
        """Take a voxel size that the settings have come to name."""
        if settings.voxel_size not in (0, self.voxel_size):
            self.voxel_size = local_map.voxel_size = settings.voxel_size
            local_map.insert(*local_map.last, np.empty(0, np.int64))

    def follow(self, view: ScanView, pose: Array, settings: Settings) -> bool:
        """Take a key frame; return whether the scene has changed its size."""
        weight, latest = self._sensor.size_weight, bulk_size(view.points[:, :3])
        size = self._usual_size = self._usual_size ** (1 - weight) * latest**weight
        # If the sensor stands, that is only something large passing by.
        has_moved = math.dist(pose[:3, 3], self._place) > SPACING * self.voxel_size
        if not (has_moved and max(size, self._size) > RESCALE_FACTOR * min(size, self._size)):
            return False
        self.voxel_size = settings.voxel_size or self._sensor.voxel_size(view.scan) * size / latest
        self._size, self._place = size, pose[:3, 3]
        return True
