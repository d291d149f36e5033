"""One cloud at one voxel size, and the coarser copies of it that a search asks for."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fracgm_ros.cloud.neighbours import find_neighbours
from fracgm_ros.cloud.normals import centre_and_orient, fit_planes
from fracgm_ros.cloud.open3d_backend import open3d_normals
from fracgm_ros.cloud.planar import fit_lines
from fracgm_ros.cloud.range_image import RangeImage, render
from fracgm_ros.cloud.surfel_index import SurfelIndex, index_surfels
from fracgm_ros.cloud.voxel_grid import central_points
from fracgm_ros.geometry import Array

Value = TypeVar("Value")

# Voxels. About 20 neighbours on a surface: enough to average noise, few enough to keep edges.
NORMAL_RADIUS = 2.5
# A reliable surfel has this many neighbours; in a sparse cloud, this share of what its densest
# tenth has. Two short lines give up to about ten.
RELIABLE_NEIGHBOURS, RELIABLE_SHARE = 12, 0.6
# Sine of the angle between a ray and a reliable surfel. The points of a single ring span a plane
# that holds their rays, whatever they lie on; it tilts with the sensor.
MIN_INCIDENCE = 0.04
# The near field is this share of the root mean square range of the voxels.
NEAR_SHARE = 0.25


class Surfels(NamedTuple):
    """Points with normals, sorted by cell: every k-th one is an even sample of the cloud."""

    rows: Array  # (N, 6): point and unit normal
    neighbours: Array  # (N,): voxels that each normal was fitted to
    voxels: Array  # (M, 3): the mean of each voxel, on a surface or not
    is_2d: bool = False  # whether they are of a 2D scanner, with normals in its plane


def fit_surfels(voxels: Array, voxel_size: float, features: str) -> Surfels:
    """Return a surfel for each of the (N, 3) voxel means that lies on a surface."""
    radius = NORMAL_RADIUS * voxel_size
    _, points, starts, partners = find_neighbours(voxels, radius)
    on_surface, rows, neighbours = fit_planes(points, starts, partners)
    if features == "open3d":
        rows[:, 3:] = open3d_normals(points, radius)[on_surface]
    return Surfels(rows, neighbours[on_surface], voxels)


def fit_planar_surfels(voxels: Array, voxel_size: float, origin: Array | None) -> Surfels:
    """Return a surfel for each voxel of a 2D cloud; those on lines count as reliable."""
    rows, is_line = fit_lines(voxels, voxel_size, origin)
    return Surfels(rows, is_line * float(RELIABLE_NEIGHBOURS), voxels, is_2d=True)


class Pyramid:
    """Surfels around their `centre`, seen from `viewpoint` (centred too), or None if unknown.

    Level k keeps one surfel in each cell of `cell_size` (k). Each part is computed once, when it
    is first asked for.
    """

    def __init__(
        self, surfels: Surfels, voxel_size: float, viewpoint: Array | None, features: str
    ) -> None:
        """Take `surfels` and the `viewpoint`, both in the cloud's own frame."""
        self.voxel_size, self.features, self.is_2d = voxel_size, features, surfels.is_2d
        # Without a viewpoint, facing the middle is right for most walls of a room.
        toward = surfels.rows[:, :3].mean(axis=0) if viewpoint is None else viewpoint
        self.surfels, self.centre, self.radius = centre_and_orient(surfels.rows, toward)
        self._neighbours, self.voxels = surfels.neighbours, surfels.voxels
        self.viewpoint = None if viewpoint is None else viewpoint - self.centre
        self._parts: dict[tuple[Any, ...], Any] = {}

    @property
    def near_field(self) -> float:
        """The range within which a surface may be part of the sensor's own vehicle."""
        rays = self.voxels - self.centre - (0.0 if self.viewpoint is None else self.viewpoint)
        return NEAR_SHARE * math.sqrt(np.einsum("ni,ni", rays, rays) / len(rays))

    def cell_size(self, level: int) -> float:
        """Return the edge of a level's cells: it doubles every two levels."""
        return self.voxel_size * math.sqrt(2**level)

    def level_for(self, count: int) -> int:
        """Return the finest level that keeps no more than about `count` surfels."""
        level, kept = 0, len(self.surfels)
        while kept > math.sqrt(2) * count:
            level += max(1, round(math.log2(kept / count)))  # a level at most halves a surface
            kept = len(self.downsampled(level))
        return level

    def downsampled(self, level: int) -> Array:
        """Return the (N, 6) surfels of a level."""
        if level == 0:
            return self.surfels
        return self.cached(
            ("downsampled", level),
            lambda: self.surfels.take(central_points(self.surfels, self.cell_size(level)), axis=0),
        )

    def every(self, stride: int, reliable: bool = False) -> Array:
        """Return every `stride`-th surfel, or every such `reliable` one, as (N, 6)."""
        return self.cached(
            ("every", stride, reliable),
            lambda: np.ascontiguousarray(
                (self._reliable() if reliable else self.surfels)[::stride]
            ),
        )

    def _reliable(self) -> Array:
        """Return the surfels that lie amid a well sampled surface and are not seen edge on.

        Far from a lidar, a ring on the floor and a column on the wall form surfels that belong to
        no surface. These ring artefacts travel with the sensor, and so suggest that it stood still.
        """
        if self.is_2d:
            return self.surfels
        rank = len(self.surfels) * 9 // 10
        densest = np.partition(self._neighbours, rank)[rank]
        chosen = self._neighbours >= min(RELIABLE_SHARE * densest, RELIABLE_NEIGHBOURS)
        if self.viewpoint is not None:
            rays = self.viewpoint - self.surfels[:, :3]
            facing = np.einsum("ni,ni->n", rays, self.surfels[:, 3:])
            oblique = chosen & (facing**2 > MIN_INCIDENCE**2 * np.einsum("ni,ni->n", rays, rays))
            chosen = oblique if oblique.any() else chosen
        return self.surfels.compress(chosen, axis=0)

    def index(self, level: int) -> SurfelIndex:
        """Return a level's surfels, indexed for lookup."""
        return self.cached(
            ("index", level), lambda: index_surfels(self.downsampled(level), self.cell_size(level))
        )

    def range_image(self) -> RangeImage | None:
        """Return what the sensor saw, if the viewpoint is known."""
        viewpoint = self.viewpoint
        if viewpoint is None:
            return None
        return self.cached(
            ("range image",), lambda: render(self.surfels, viewpoint, self.voxel_size)
        )

    def cached(self, key: tuple[Any, ...], make: Callable[[], Value]) -> Value:
        """Return what `make` computes from this cloud; it is called once for each `key`."""
        if key not in self._parts:
            self._parts[key] = make()
        part: Value = self._parts[key]
        return part
