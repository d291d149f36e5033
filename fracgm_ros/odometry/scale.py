"""The automatic voxel size of a track, chosen anew where the scene widens or narrows."""

from __future__ import annotations

import math

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array
from fracgm_ros.odometry.local_map import SPACING
from fracgm_ros.registration.preparation import best_constraining, voxel_sizes
from fracgm_ros.settings import Settings

# The voxel size is chosen anew once the scans' size has changed by this factor.
RESCALE_FACTOR = 1.7
# Weight of the latest 2D scan in their usual size: a doorway changes the view, not the building.
RECENT_WEIGHT_2D = 0.1


class Scale:
    """The `voxel_size` that suits the scans, unless the settings name one."""

    def __init__(self, scan: Scan, place: Array, settings: Settings) -> None:
        """Begin with a scan that was taken at a (3,) `place`. Raises UnusableScanError."""
        self.voxel_size = settings.voxel_size or _voxel_for(scan, settings)
        self._size = self._usual_size = scan.size()
        self._place = place

    def follow(self, scan: Scan, place: Array, settings: Settings) -> bool:
        """Take a keyframe; return whether the scene has changed its size."""
        weight = RECENT_WEIGHT_2D if scan.is_2d else 1.0
        size = self._usual_size = self._usual_size ** (1 - weight) * scan.size() ** weight
        # If the sensor stands, that is only something large passing by.
        has_moved = math.dist(place, self._place) > SPACING * self.voxel_size
        if not (has_moved and max(size, self._size) > RESCALE_FACTOR * min(size, self._size)):
            return False
        self.voxel_size = settings.voxel_size or _voxel_for(scan, settings) * size / scan.size()
        self._size, self._place = size, place
        return True


def _voxel_for(scan: Scan, settings: Settings) -> float:
    scan.natural_voxel()  # If the scan is unusable, this says so without calling it the source.
    return best_constraining(voxel_sizes((scan, scan), settings.updated(threads=1)))
