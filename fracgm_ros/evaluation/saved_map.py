"""The merged map that ``--save-map`` writes: the mean of all accepted points in each voxel."""

from __future__ import annotations

import copy
from collections.abc import Iterable

import numpy as np

from fracgm_ros.cloud.cleaning import clean
from fracgm_ros.cloud.planar import lies_in_xy_plane
from fracgm_ros.cloud.strays import without_off_plane_strays
from fracgm_ros.geometry import Array, invert, transform_points
from fracgm_ros.mapping.cloud import VoxelCloud
from fracgm_ros.mapping.key_frames import DETAIL, KeyFrame
from fracgm_ros.mapping.moved import MotionFilter, StaticPoints
from fracgm_ros.odometry.step import TrackedScan
from fracgm_ros.settings import Settings


class SavedMap:
    """Its memory follows the size of the map, not the length of the recording."""

    def __init__(self, resolution: float, settings: Settings) -> None:
        """A `resolution` of 0 is chosen from the data. The ranges and the body box apply."""
        self._cloud, self._filter = VoxelCloud(resolution), MotionFilter()
        self._settings, self._is_2d = settings, True

    @property
    def resolution(self) -> float:
        """The edge of a voxel."""
        return self._cloud.resolution

    def add(self, points: Array, T_map_cloud: Array, voxel_size: float) -> None:
        """Take a cloud's (N, 3) points as they are. They may hold invalid ones."""
        self._cloud.resolution = self.resolution or DETAIL * voxel_size
        valid = without_off_plane_strays(clean(points, np.zeros(3), self._settings))
        if self.resolution and len(valid):
            self._is_2d = self._is_2d and lies_in_xy_plane(valid)
            self._cloud.add(transform_points(T_map_cloud, valid))

    def add_tracked(self, scan: TrackedScan, segment: int, T_map_scan: Array) -> None:
        """Take odometry's scan, deskewed and without the robot or what has moved."""
        detail = DETAIL * scan.local_map.voxel_size
        self._cloud.resolution = self.resolution or detail
        frame = KeyFrame.of(scan, segment, min(self.resolution, detail))
        self._is_2d = self._is_2d and frame.is_2d and scan.tilt is None
        pose = T_map_scan @ invert(scan.pose) @ frame.pose
        _merge(self._filter.add(frame, pose), self._cloud)

    def add_static(self, frames: list[StaticPoints], resolution: float) -> None:
        """Take a map's key frames, and the `resolution` that suits them."""
        self._cloud.resolution = self.resolution or resolution
        self._is_2d = frames[0].frame.is_2d
        _merge(frames, self._cloud)

    def points(self) -> Array:
        """Return the (M, 3) map. A 2D one lies at z = 0."""
        cloud = copy.deepcopy(self._cloud)
        _merge(self._filter.rest(), cloud)
        return cloud.points(self._is_2d)


def _merge(frames: Iterable[StaticPoints], cloud: VoxelCloud) -> None:
    for each in frames:
        cloud.add(transform_points(each.pose, each.points))
