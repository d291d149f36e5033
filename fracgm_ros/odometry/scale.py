"""The automatic voxel size of a track, chosen anew where the scene widens or narrows."""

from __future__ import annotations

import math

from fracgm_ros.cloud.cleaning import bulk_size
from fracgm_ros.cloud.resolution import POINTS_PER_VOXEL, WANTED_VOXELS
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array
from fracgm_ros.odometry.local_map import LocalMap
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.candidate import DISTINCT
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.sweep import Sweep

# The voxel size is chosen anew once the scans' size has changed by this factor.
RESCALE_FACTOR = 1.7
# The weight of a 2D key frame in the usual size: a doorway changes the view, not the building.
WEIGHT_2D = 0.1
# A scan with an eighth of the wanted points gets voxels of 0.7 times the size that suits it alone.
SPARSE_POWER = 1 / 6


class Scale:
    """The `voxel_size` that suits the scans, unless the settings name one."""

    def __init__(self, first: Sweep, pose: Array, settings: Settings) -> None:
        """Begin with a sweep at a 4x4 `pose`. Raises UnusableScanError."""
        scan, self._place = first.scan(settings), pose[:3, 3]
        self._size = self._usual_size = scan.size()
        self.voxel_size = settings.voxel_size or _voxel_size(scan)

    def obey(self, settings: Settings, local_map: LocalMap) -> None:
        """Take a voxel size that the settings have come to name."""
        if settings.voxel_size not in (0, self.voxel_size):
            self.voxel_size = settings.voxel_size
            local_map.insert(*local_map.last, self.voxel_size)

    def follow(self, view: ScanView, pose: Array, settings: Settings) -> bool:
        """Take a key frame; return whether the scene has changed its size."""
        weight, latest = WEIGHT_2D if view.sweep.is_2d else 1.0, bulk_size(view.points[:, :3])
        size = self._usual_size = self._usual_size ** (1 - weight) * latest**weight
        # If the sensor stands, that is only something large passing by.
        has_moved = math.dist(pose[:3, 3], self._place) > DISTINCT * self.voxel_size
        if not (has_moved and max(size, self._size) > RESCALE_FACTOR * min(size, self._size)):
            return False
        self.voxel_size = settings.voxel_size or _voxel_size(view.scan) * size / latest
        self._size, self._place = size, pose[:3, 3]
        return True


def _voxel_size(scan: Scan) -> float:
    """A map fuses many scans, so it resolves more than one sparse 3D scan does."""
    density = 1.0 if scan.is_2d else len(scan.points) / (POINTS_PER_VOXEL * WANTED_VOXELS)
    return scan.natural_voxel() * math.pow(min(density, 1.0), SPARSE_POWER)
