"""Submaps: runs of key frames, fused where odometry put them, for a later scan to be aligned to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.cloud.voxel_grid import voxel_means, weighted_means
from fracgm_ros.geometry import Array, invert, transform_points
from fracgm_ros.mapping.key_frames import KeyFrame
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.sensor import Frame
from fracgm_ros.tracking.voxel_map import Voxels, point_spacing

# Key frames that share a submap. It holds half as many again on either side.
BLOCK = 10
# Submaps that stay in memory, with the surfaces that were fitted in them.
KEPT = 12


class Submap(Voxels):
    """Voxels in the frame of their key frames' track."""

    def __init__(self, frames: Sequence[KeyFrame], voxel_size: float) -> None:
        is_2d, rows = frames[0].is_2d, []
        for frame in frames:
            rays = np.einsum("ij,nj->ni", frame.pose[:3, :3], frame.points)
            ranges = np.sqrt(np.einsum("ni,ni->n", rays, rays))[:, None]
            rows.append(np.hstack([rays + frame.pose[:3, 3], -rays / np.maximum(ranges, 1e-300)]))
        means = weighted_means(np.vstack(rows), np.empty(0), point_spacing(voxel_size, is_2d))[0]
        super().__init__(means, voxel_size, is_2d)

    def seen_from(self, pose: Array) -> Array:
        """Return the (N, 3) voxel means in the frame of a 4x4 pose."""
        return voxel_means(transform_points(invert(pose), self.rows[:, :3].copy()), self.voxel_size)

    def cloud(self, pose: Array, settings: Settings) -> Frame:
        """Return it as the global search takes it, from a key frame's 4x4 `pose`."""
        scan = Scan.of_voxels(self.seen_from(pose), self.voxel_size, settings, np.zeros(3))
        return Frame(scan, pose)


class Submaps:
    """Builds the submaps of a growing list of `frames` when they are asked for."""

    def __init__(self, frames: list[KeyFrame]) -> None:
        self._frames = frames
        self._kept: dict[tuple[int, int], Submap] = {}

    def around(self, number: int) -> Submap:
        """Return the submap of one key frame."""
        first, track = number - number % BLOCK, self._frames[number].track
        submap = self._kept.pop((first, track), None)
        if submap is None:
            submap = self.of(max(first - BLOCK // 2, 0), first + BLOCK + BLOCK // 2, track)
        self._kept[first, track] = submap
        if len(self._kept) > KEPT:
            del self._kept[next(iter(self._kept))]
        return submap

    def of(self, start: int, stop: int, track: int) -> Submap:
        """Return a new submap of those key frames in a range that belong to one track."""
        frames = [frame for frame in self._frames[start:stop] if frame.track == track]
        frames = [frame for frame in frames if not frame.is_distorted] or frames
        return Submap(frames, float(np.median([frame.voxel_size for frame in frames])))
