"""The model that scans are aligned to: the keyframes, fused in one voxel grid."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracgm_ros.cloud.range_image import in_free_space
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.cloud.voxel_grid import weighted_means
from fracgm_ros.geometry import Array, invert, transform_points
from fracgm_ros.odometry.motion import separation
from fracgm_ros.settings import Settings
from fracgm_ros.validation.local import FitQuality
from fracgm_ros.validation.scoring import FINE

# Voxels by which the view moves between keyframes. A sensor that stays adds none, nor any drift.
SPACING = 5.0
# A scan of which this share is neither near the model nor in its free space shows something new.
MIN_NOVELTY = 0.25
# The model keeps at most so many voxels for each one of a scan: those nearest to the sensor.
VOXELS_PER_SCAN_VOXEL = 3


@dataclass(frozen=True, eq=False)
class Frame:
    """A placed cloud: its 4x4 ``T_odom_scan``, and the 6x6 covariance of that in ROS's order."""

    scan: Scan
    pose: Array
    covariance: Array


class LocalMap:
    """The mean of what the keyframes measured in each voxel.

    Attributes:
        frame: the model, as one cloud in the latest keyframe's frame.
        is_saved: whether it is a saved map instead, which the track must stay in.
    """

    is_saved = False

    def __init__(self, first: Frame) -> None:
        self.frame = first
        self._means, self._weights = np.empty((0, 3)), np.empty(0)  # in the odometry frame
        self._most_voxels = 0

    def near(self, pose: Array, settings: Settings) -> Frame:
        """Return the cloud to align a scan to that is expected at a 4x4 `pose`."""
        return self.frame

    def follow(self, last: Frame, voxel_size: float) -> None:
        """Take note of the `last` accepted scan."""

    def restarted(self, first: Frame) -> LocalMap:
        """Return the map to go on with if all scans before `first` are to be forgotten."""
        return LocalMap(first)

    def is_outgrown(self, last: Frame, quality: FitQuality, voxel_size: float) -> bool:
        """Return whether the `last` scan, which fits with this `quality`, should be fused."""
        radius = last.scan.pyramid(voxel_size).radius
        has_moved = separation(self.frame.pose, last.pose, radius) > SPACING * voxel_size
        return has_moved or 1 - quality.coverage - quality.intruding > MIN_NOVELTY

    def add(self, keyframe: Frame, settings: Settings) -> None:
        """Fuse a keyframe, and drop what it sees through. `settings` must name a voxel size."""
        voxel_size = settings.voxel_size
        if not len(self._means):
            self._fuse(self.frame, voxel_size)
        T_scan_odom, cloud = invert(keyframe.pose), keyframe.scan.pyramid(voxel_size)
        if (image := cloud.range_image()) is not None:
            centred = transform_points(T_scan_odom, self._means) - cloud.centre
            self._keep(~in_free_space(centred, *image, FINE.clearance * voxel_size))
        self._fuse(keyframe, voxel_size)
        points = transform_points(T_scan_odom, self._means)
        if len(points) > self._most_voxels:
            ranges = np.einsum("ni,ni->n", points, points)
            ranges[: len(keyframe.scan.voxels(voxel_size))] = 0.0
            nearest = ranges <= np.partition(ranges, self._most_voxels)[self._most_voxels]
            self._keep(nearest)
            points = points[nearest]
        model = Scan.of_voxels(points, voxel_size, settings, origin=np.zeros(3))
        self.frame = Frame(model, keyframe.pose, keyframe.covariance)

    def _fuse(self, frame: Frame, voxel_size: float) -> None:
        """Add a scan's voxels; afterwards they come first."""
        voxels = transform_points(frame.pose, frame.scan.voxels(voxel_size))
        self._most_voxels = max(
            self._most_voxels * 9 // 10, math.ceil(VOXELS_PER_SCAN_VOXEL * len(voxels))
        )
        points = np.vstack([voxels, self._means])
        weights = np.concatenate([np.ones(len(voxels)), self._weights])
        self._means, self._weights = weighted_means(points, weights, voxel_size)

    def _keep(self, chosen: Array) -> None:
        self._means, self._weights = self._means[chosen], self._weights[chosen]
