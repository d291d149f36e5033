"""A saved map: loaded and checked once, and prepared once for the voxel size of the scans."""

from __future__ import annotations

import math
import os
import threading
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from fracgm_ros.cloud.cleaning import clean, even_sample
from fracgm_ros.cloud.planar import fit_lines, lasting_voxels, lies_in_xy_plane
from fracgm_ros.cloud.resolution import MAX_TRIES
from fracgm_ros.cloud.scan import MIN_SURFELS, Scan
from fracgm_ros.cloud.strays import without_strays
from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.errors import InputError
from fracgm_ros.geometry import MAX_POINTS, Array, as_points
from fracgm_ros.io.maps import load_map
from fracgm_ros.io.occupancy_grid import OccupancyGrid
from fracgm_ros.localization.grids import visible_faces
from fracgm_ros.localization.places import Places
from fracgm_ros.settings import Settings

# The spacing is measured around so many points, among so many of their neighbours.
SPACING_PROBES, SPACING_SAMPLE = 5, 2000
# Spacings: the finest voxel that leaves no holes in a map.
MIN_VOXEL = 1.4
# A map adds the errors of its poses to the sensor's noise, so its voxels are larger than a scan's.
COARSENING = 1.4
# Spacings: the finest voxel that is tried for a 2D map. A line needs a point on each side.
MIN_VOXEL_2D = 2.0
# The most voxels across a 2D map, which bounds the time of trying.
MOST_VOXELS_ACROSS = 3000
# A 2D map's voxel grows until this share of the voxels lie on lines.
MIN_LINE_SHARE = 0.68
# Or until a step gains less than this share.
MIN_GAIN = 0.03
# In voxels that are so many times a scan's own, it has no shape left and fits anywhere.
MAX_COARSENING_2D = 4.0


class PriorMap:
    """The valid `points` of an array, a grid or a path. Raises InputError, which names the cause.

    `grid` holds the cells of a map that came as an occupancy grid, and is None for a cloud.
    """

    def __init__(self, source: ArrayLike | OccupancyGrid | str | os.PathLike[str]) -> None:
        self.grid: OccupancyGrid | None = None
        if isinstance(source, str | os.PathLike):
            name, (given, self.grid) = f"{Path(source)}:", load_map(Path(source))
        elif isinstance(source, OccupancyGrid):
            name, given, self.grid = "the map", source.occupied_points(), source
        else:
            name, given = "the map", as_points(source, "map")
        self._faces = None if self.grid is None else visible_faces(self.grid)
        given = given if self._faces is None else np.ascontiguousarray(self._faces[:, :3])
        if len(given) > MAX_POINTS:
            raise InputError(
                f"{name} has {len(given)} points, past the limit of {MAX_POINTS}; downsample it"
            )
        self.points = without_strays(clean(given, np.zeros(3), None))
        if len(self.points) < MIN_SURFELS:
            raise InputError(f"{name} has too few points: {len(self.points)} valid ones")
        self.is_2d, self._spacing = lies_in_xy_plane(self.points), _spacing(self.points)
        if not self._spacing:
            raise InputError(f"{name} is degenerate: its points coincide")
        self._places: Places | None = None
        self._preparing = threading.Lock()

    def equals(self, other: PriorMap) -> bool:
        """Return whether both hold the same points."""
        return np.array_equal(self.points, other.points)

    def voxel_for(self, wanted: float) -> float:
        """Return a voxel size near the `wanted` one that the map can give, or has been given."""
        if self.is_2d:
            return min(self._voxel_2d, MAX_COARSENING_2D * wanted)
        wanted = max(COARSENING * wanted, MIN_VOXEL * self._spacing)
        prepared = self._places.voxel_size if self._places else math.inf
        return prepared if 0.5 < wanted / prepared < 2 else wanted

    @cached_property
    def _voxel_2d(self) -> float:
        """The finest size at which walls are lines. One 2D scan says little of a whole building."""
        scan = Scan.of_map(self.points, Settings())
        size = max(MIN_VOXEL_2D * self._spacing, scan.size() / MOST_VOXELS_ACROSS)
        before = 0.0
        for _ in range(MAX_TRIES):
            share = fit_lines(lasting_voxels(self.points, size), size, np.zeros(3))[1].mean()
            if before > 0.5 and share < before + MIN_GAIN:
                return COARSENING * size / math.sqrt(2)  # The rest is clutter at any size.
            if share >= MIN_LINE_SHARE:
                break
            before, size = share, size * math.sqrt(2)
        return COARSENING * size

    def places(self, voxel_size: float, features: str) -> Places:
        """Return the map's surfels, indexed by place. Raises UnusableScanError."""
        with self._preparing:
            known = self._places
            if known is None or (known.voxel_size, known.features) != (voxel_size, features):
                self._places = None
                known = self._places = Places(self.points, voxel_size, features, self._faces)
        return known

    def downsampled(self, count: int) -> Array:
        """Return no more than `count` of the points, evenly spread."""
        points, edge = even_sample(self.points, 8 * count), self._spacing
        while len(points) > count:
            edge *= max(math.sqrt(len(points) / count), 1.2)
            points = voxel_means(points, edge)
        return points


def _spacing(points: Array) -> float:
    """Return the usual distance from a point to its nearest neighbour, duplicates aside."""
    distances = []
    for probe in even_sample(points, SPACING_PROBES):
        gaps = np.abs(points[:, 0] - probe[0]) + np.abs(points[:, 1] - probe[1])
        rank = min(SPACING_SAMPLE, (len(gaps) - 1) * 8) // 8
        limit = np.partition(gaps[:: 8 if len(gaps) > 8 * SPACING_SAMPLE else 1], rank)[rank]
        nearby = np.unique(points[gaps <= limit], axis=0)
        if len(nearby) > 1:
            distances.append(cKDTree(nearby).query(nearby, 2)[0][:, 1])
    return float(np.median(np.concatenate(distances))) if distances else 0.0
