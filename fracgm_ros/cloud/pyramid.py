"""One cloud at one voxel size, and the coarser copies of it that a search asks for."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fracgm_ros.cloud.neighbours import find_neighbours
from fracgm_ros.cloud.normals import centre_and_orient, fit_planes
from fracgm_ros.cloud.open3d_backend import open3d_fpfh, open3d_normals
from fracgm_ros.cloud.range_image import View, render
from fracgm_ros.cloud.surfel_index import Surface, index_patches
from fracgm_ros.cloud.voxel_grid import central_points
from fracgm_ros.features.fpfh import describe
from fracgm_ros.geometry import Array

Value = TypeVar("Value")

# Voxels. About 20 neighbours on a surface: enough to average noise, few enough to keep edges.
NORMAL_RADIUS = 2.5
# Cells of a level. About 60 neighbours; a wider histogram crosses the rim of the overlap.
FPFH_RADIUS = 4.5
# A solid patch has this many neighbours; in a sparse cloud, this share of what its densest tenth
# has. Two short lines give up to about ten.
SOLID_NEIGHBOURS, SOLID_SHARE = 12, 0.6


class Keypoints(NamedTuple):
    """(N, 6) patches and their (N, 33) descriptors."""

    patches: Array
    descriptors: Array


class Patches(NamedTuple):
    """Small pieces of surface, sorted by cell: every k-th one is an even sample of the cloud."""

    rows: Array  # (N, 6): point and unit normal
    neighbours: Array  # (N,): voxels that each normal was fitted to


def fit_patches(voxels: Array, voxel_size: float, features: str) -> Patches:
    """Return a patch for each of the (N, 3) voxel means that lies on a surface."""
    radius = NORMAL_RADIUS * voxel_size
    _, points, starts, partners = find_neighbours(voxels, radius)
    on_surface, rows, neighbours = fit_planes(points, starts, partners)
    if features == "open3d":
        rows[:, 3:] = open3d_normals(points, radius)[on_surface]
    return Patches(rows, neighbours[on_surface])


class Pyramid:
    """Patches around their `centre`, seen from `viewpoint` (centred too), or None if unknown.

    Level k keeps one patch in each cell of `cell_size` (k). Each part is computed once, when it
    is first asked for.
    """

    def __init__(
        self, patches: Patches, voxel_size: float, viewpoint: Array | None, features: str
    ) -> None:
        """Take `patches` and the `viewpoint`, both in the cloud's own frame."""
        self.voxel_size, self.features = voxel_size, features
        # Without a viewpoint, facing the middle is right for most walls of a room.
        toward = patches.rows[:, :3].mean(axis=0) if viewpoint is None else viewpoint
        self.patches, self.centre, self.radius = centre_and_orient(patches.rows, toward)
        self._neighbours = patches.neighbours
        self.viewpoint = None if viewpoint is None else viewpoint - self.centre
        self._parts: dict[tuple[Any, ...], Any] = {}

    def cell_size(self, level: int) -> float:
        """Return the edge of a level's cells: it doubles every two levels."""
        return self.voxel_size * math.sqrt(2**level)

    def level_for(self, count: int) -> int:
        """Return the finest level that keeps no more than about `count` patches."""
        level, kept = 0, len(self.patches)
        while kept > math.sqrt(2) * count:
            level += max(1, round(math.log2(kept / count)))  # a level at most halves a surface
            kept = len(self.thinned(level))
        return level

    def thinned(self, level: int) -> Array:
        """Return the (N, 6) patches of a level."""
        if level == 0:
            return self.patches
        return self._once(
            ("thinned", level),
            lambda: self.patches.take(central_points(self.patches, self.cell_size(level)), axis=0),
        )

    def solid(self) -> Array:
        """Return the (N, 6) patches that lie amid a well sampled surface.

        Far from a lidar, a ring on the floor and a column on the wall form patches that belong to
        no surface. They travel with the sensor, and so vote for "did not move".
        """

        def choose() -> Array:
            rank = len(self.patches) * 9 // 10
            needed = min(SOLID_SHARE * np.partition(self._neighbours, rank)[rank], SOLID_NEIGHBOURS)
            return self.patches.compress(self._neighbours >= needed, axis=0)

        return self._once(("solid",), choose)

    def surface(self, level: int) -> Surface:
        """Return a level's patches, indexed for lookup."""
        return self._once(
            ("surface", level), lambda: index_patches(self.thinned(level), self.cell_size(level))
        )

    def view(self) -> View | None:
        """Return what the sensor saw, if the viewpoint is known."""
        viewpoint = self.viewpoint
        if viewpoint is None:
            return None
        return self._once(("view",), lambda: render(self.patches, viewpoint, self.voxel_size))

    def keypoints(self, level: int, signed: bool) -> Keypoints:
        """Return a level's patches with the square roots of their FPFH (Hellinger's metric)."""
        return self._once(("keypoints", level, signed), lambda: self._describe(level, signed))

    def _describe(self, level: int, signed: bool) -> Keypoints:
        patches, radius = self.thinned(level), FPFH_RADIUS * self.cell_size(level)
        if self.features == "open3d":
            histograms = open3d_fpfh(patches[:, :3].copy(), patches[:, 3:].copy(), radius)
        else:
            order, _, starts, partners = find_neighbours(patches, radius)
            patches = patches.take(order, axis=0)
            histograms = describe(patches, starts, partners, signed)
        return Keypoints(patches, np.sqrt(histograms))

    def _once(self, key: tuple[Any, ...], make: Callable[[], Value]) -> Value:
        if key not in self._parts:
            self._parts[key] = make()
        part: Value = self._parts[key]
        return part
