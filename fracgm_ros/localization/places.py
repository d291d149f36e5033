"""A map's surfels indexed by place, so that a step costs the same in a map of any size."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from fracgm_ros.cloud.cells import empty_table
from fracgm_ros.cloud.planar import lasting_voxels
from fracgm_ros.cloud.pyramid import Pyramid, Surfels
from fracgm_ros.cloud.scan import MIN_SURFELS, Scan, UnusableScanError
from fracgm_ros.cloud.voxel_grid import group_by_cell, weighted_means
from fracgm_ros.geometry import Array, rigid
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.sensor import Frame, ScanView
from fracgm_ros.tracking.voxel_map import Voxels, point_spacing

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

    def __init__(
        self, points: Array, voxel_size: float, features: str, faces: Array | None = None
    ) -> None:
        """`faces` are a grid's points with their sides, as (N, 6). Raises UnusableScanError."""
        self.voxel_size, self.features = voxel_size, features
        surfels = Scan.of_map(points, Settings(features=features)).surfels(voxel_size)
        self._neighbours, self._is_2d = surfels.neighbours, surfels.is_2d
        self.whole = Pyramid(
            surfels._replace(voxels=surfels.rows[:0, :3]), voxel_size, None, features
        )
        self._tiles = Tiles(self.whole.surfels, TILE * voxel_size)
        self._faces: tuple[Array, Tiles] | None = None
        if self._is_2d:
            size = point_spacing(voxel_size, is_2d=True)
            faces = (
                np.pad(lasting_voxels(points, size), ((0, 0), (0, 3))) if faces is None else faces
            )
            means = weighted_means(faces, np.empty(0), size)[0].copy()
            self._faces = means, Tiles(means, TILE * voxel_size)

    def voxels_around(self, place: Array, radius: float) -> Array:
        """Return (N, 6) voxel means near a (3,) place, and the side that each was seen from."""
        radius += TILE / 2 * self.voxel_size
        if self._faces is not None:
            rows: Array = self._faces[0][self._faces[1].around(place, radius)]
            return rows
        rows = self.whole.surfels[self._tiles.around(place - self.whole.centre, radius)]
        rows[:, :3], rows[:, 3:] = rows[:, :3] + self.whole.centre, 0.0
        return rows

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
        return Frame(scan, rigid(None, origin))


class NearbyMap(Voxels):
    """The part of a saved map around the sensor. Odometry goes on where it explains no scan."""

    def __init__(self, places: Places) -> None:
        super().__init__(np.empty((0, 6)), places.voxel_size, places.whole.is_2d)
        self._places, self._reach, self._middle = places, 0.0, np.zeros(3)

    def move_to(self, pose: Array, view: ScanView) -> bool:
        """Hold what a view at a 4x4 `pose` can see; return whether there is anything."""
        place, reach = pose[:3, 3], view.reach
        if math.dist(place, self._middle) + reach > self._reach:
            self._middle, self._reach = place, (1 + 2 * MARGIN) * reach
            super().__init__(
                self._places.voxels_around(place, self._reach), self.voxel_size, self.is_2d
            )
        return len(self.rows) > 0

    def clouds(self, view: ScanView, pose: Array) -> Iterator[Frame]:
        """Yield the cloud in which to search for a view that is expected at a 4x4 `pose`."""
        reach = reach_of(view.scan.pyramid(self._places.voxel_size))
        yield self._places.around(pose[:3, 3], (1 + MARGIN) * reach)


def reach_of(cloud: Pyramid) -> float:
    """Return how far from its frame's origin nearly all of a cloud lies."""
    points = cloud.every(len(cloud.surfels) // 200 + 1)[:, :3] + cloud.centre
    ranges = np.sort(np.einsum("ni,ni->n", points, points))
    return math.sqrt(ranges[len(ranges) * REACH_PERCENTILE // 100])
