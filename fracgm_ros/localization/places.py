"""A map's surfels indexed by place, so that a step costs the same in a map of any size."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import cKDTree

from fracgm_ros.cloud.cells import empty_table
from fracgm_ros.cloud.pyramid import Pyramid, Surfels
from fracgm_ros.cloud.scan import MIN_SURFELS, Scan, UnusableScanError
from fracgm_ros.cloud.voxel_grid import group_by_cell
from fracgm_ros.geometry import Array, rigid
from fracgm_ros.odometry.local_map import Frame, LocalMap
from fracgm_ros.settings import Settings
from fracgm_ros.validation.local import FitQuality

# Voxels along the edge of a tile.
TILE = 12.0
# A neighbourhood reaches this share farther than the sensor, and serves until that is used up.
MARGIN = 0.25
# The sensor's reach is the range of this percentile of a scan's surfels.
REACH_PERCENTILE = 97


class Tiles:
    """Finds the rows of (N, 3+) points that lie around a place."""

    def __init__(self, points: Array, edge: float) -> None:
        tile_of, sums = group_by_cell(points, 1 / edge, 0.0, *empty_table(len(points)))
        self._order, self._counts = np.argsort(tile_of, kind="stable"), sums[:, 3].astype(np.int64)
        self._starts, self.centres = (
            np.cumsum(self._counts) - self._counts,
            sums[:, :3] / sums[:, 3:],
        )
        self._tree = cKDTree(self.centres)

    def around(self, place: Array, radius: float) -> Array:
        """Return the rows of all tiles whose centres lie within `radius` of a (3,) place."""
        tiles = np.array(self._tree.query_ball_point(place, radius, return_sorted=True), np.int64)
        counts = self._counts[tiles]
        shifts = np.repeat(self._starts[tiles] - (np.cumsum(counts) - counts), counts)
        rows: Array = self._order[shifts + np.arange(len(shifts))]
        return rows


class Places:
    """A map at one voxel size. `whole` is all of it as one cloud, for the coarse search."""

    def __init__(self, points: Array, voxel_size: float, features: str) -> None:
        """Raises UnusableScanError."""
        self.voxel_size, self.features = voxel_size, features
        surfels = Scan.of_map(points, Settings(features=features)).surfels(voxel_size)
        self._neighbours, self._is_2d = surfels.neighbours, surfels.is_2d
        self.whole = Pyramid(
            surfels._replace(voxels=surfels.rows[:0, :3]), voxel_size, None, features
        )
        self._tiles = Tiles(self.whole.surfels, TILE * voxel_size)

    def around(self, place: Array, radius: float) -> Frame:
        """Return the map near a (3,) place, in a frame whose origin is level with the map's.

        Raises UnusableScanError if there is next to nothing.
        """
        chosen = self._tiles.around(place - self.whole.centre, radius + TILE / 2 * self.voxel_size)
        if len(chosen) < MIN_SURFELS:
            raise UnusableScanError("has left the map")
        origin, rows = place * (1, 1, 0), self.whole.surfels.take(chosen, axis=0)
        rows[:, :3] += self.whole.centre - origin
        surfels = Surfels(
            rows, self._neighbours[chosen], np.ascontiguousarray(rows[:, :3]), self._is_2d
        )
        scan = Scan.of_surfels(surfels, self.voxel_size, Settings(features=self.features))
        return Frame(scan, rigid(None, origin), np.zeros((6, 6)))


class NearbyMap(LocalMap):
    """What a track is aligned to instead of its own keyframes: the saved map around the sensor."""

    is_saved = True

    def __init__(self, places: Places, pose: Array, reach: float) -> None:
        self._places, self._reach, self._middle = places, reach, pose[:3, 3]
        super().__init__(places.around(self._middle, (1 + MARGIN) * reach))

    def near(self, pose: Array, settings: Settings) -> Frame:
        if math.dist(pose[:3, 3], self._middle) > MARGIN * self._reach:
            self.frame = self._places.around(pose[:3, 3], (1 + MARGIN) * self._reach)
            self._middle = pose[:3, 3]
        return self.frame

    def follow(self, last: Frame, voxel_size: float) -> None:
        reach = reach_of(last.scan.pyramid(voxel_size))
        if reach > (1 + MARGIN) * self._reach:  # The view has opened.
            self._reach, self._middle = reach, np.full(3, np.inf)
        self._reach += 0.02 * (reach - self._reach)

    def restarted(self, first: Frame) -> LocalMap:
        return self

    def is_outgrown(self, last: Frame, quality: FitQuality, voxel_size: float) -> bool:
        return False

    def add(self, keyframe: Frame, settings: Settings) -> None:
        """The saved map stays as it is."""


def reach_of(cloud: Pyramid) -> float:
    """Return how far from its frame's origin nearly all of a cloud lies."""
    points = cloud.every(len(cloud.surfels) // 200 + 1)[:, :3] + cloud.centre
    ranges = np.sort(np.einsum("ni,ni->n", points, points))
    return math.sqrt(ranges[len(ranges) * REACH_PERCENTILE // 100])
