"""Voxel means indexed by place. A voxel's plane is fitted when it is first asked for.

So a step costs the same in a map of any size, and normals come from all the scans that were fused,
however sparse each one is.
"""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud import ray_planes
from fracgm_ros.cloud.normals import thinnest_axis
from fracgm_ros.cloud.voxel_grid import weighted_means
from fracgm_ros.compute.jit import kernel, rare_helper
from fracgm_ros.geometry import Array
from fracgm_ros.tracking.voxel_index import VoxelIndex, index_of, scatter

# Columns of a voxel. First the means over its hits: of its position; of the unit vector toward the
# sensor, or zero; and of the planes that rays have proven there.
VIEW, BY_RAYS = 3, 6
# Then the number of hits, that of the last key frame among them, and its surface's unit normal.
HITS, HIT_BY, NORMAL = range(BY_RAYS + ray_planes.COLUMNS, BY_RAYS + ray_planes.COLUMNS + 3)
# Then the variances across the surface (length^2) and of the normal's angle (rad^2), and its kind.
THICKNESS, TILT, KIND, COLUMNS = range(NORMAL + 3, NORMAL + 7)
# Kinds. A voxel has a front and a back if it was seen from one side, as a proven one was. A post is
# a 2D obstacle too small to have a normal.
NOT_FITTED, NO_SURFACE, POST, TWO_SIDED, ONE_SIDED, PROVEN = range(6)
# The share of a voxel's hits that must have had a proven plane, and the least length of the mean
# of their normals: they agree to within about 20 degrees.
PROVEN_SHARE, AGREEMENT = 0.4, 0.94
# Voxels: the spacing of a 2D map's points. Its door frames are worth keeping apart from its walls.
SPACING_2D = 0.6
# The voxels of a level, in those of the level below.
COARSENING = 3.0
# Point spacings: the radii tried in turn for a plane's neighbourhood, and for a line's in 2D.
RADII = (1.8, 2.7, 4.0)
# Voxels that prove a plane, and a line: twice what defines one, less the voxel itself in 2D.
PLANE_VOXELS, LINE_VOXELS = 7, 3
# Any two lines that meet span a plane, as a ring on the floor and a column on a wall do. They have
# this many voxels per voxel of radius at most, and such a plane's normal may be off by this (rad).
TWO_LINES, UNPROVEN_TILT = 3.3, 0.3
# A neighbourhood whose middle variance is under about this share of its largest is a ring.
MIN_WIDTH = 0.06
# The mean sine of the angle between a plane and its rays that shows that they came from one side.
ONE_SIDE = 0.15
# Voxels: a standard deviation across a plane that scattered points rarely stay under.
THIN = 0.25


def point_spacing(voxel_size: float, is_2d: bool) -> float:
    """Return the spacing of the means that scans and maps keep."""
    return voxel_size * (SPACING_2D if is_2d else 1.0)


class Voxels:
    """(N, `COLUMNS`) `rows` and their indices, which are built when they are first used."""

    def __init__(self, means: Array, voxel_size: float, is_2d: bool) -> None:
        """Take the first 3 or more columns."""
        self.voxel_size, self.is_2d = voxel_size, is_2d
        self.rows = np.zeros((len(means), COLUMNS))
        self.rows[:, : means.shape[1]], self.rows[:, HITS] = means, 1.0
        self._index: VoxelIndex | None = None
        self._coarse: Voxels | None = None

    def index(self) -> VoxelIndex:
        """Return the voxels that have hits, by place."""
        if self._index is None:
            spacing = point_spacing(self.voxel_size, self.is_2d)
            self._index = index_of(self.rows, HITS, self.voxel_size, spacing, self.is_2d)
        return self._index

    def coarse(self) -> Voxels:
        """Return the same in voxels that are `COARSENING` times as large."""
        if self._coarse is None:
            size, is_live = COARSENING * self.voxel_size, np.sign(self.rows[:, HITS])
            spacing = point_spacing(size, self.is_2d)
            means = weighted_means(self.rows, is_live, spacing, BY_RAYS)[0]
            self._coarse = Voxels(means, size, self.is_2d)
        return self._coarse


@rare_helper
def fit_surface(row: int, index: VoxelIndex) -> None:
    """Give a voxel the plane that rays have proven; or else that of its smallest neighbourhood
    that spans one, and in 2D the line."""
    voxel = index.voxels[row]
    x, y, z = voxel[BY_RAYS], voxel[BY_RAYS + 1], voxel[BY_RAYS + 2]
    share, length = voxel[BY_RAYS + ray_planes.IS_PROVEN], math.sqrt(x * x + y * y + z * z)
    if share >= PROVEN_SHARE and length > AGREEMENT * share:
        voxel[NORMAL], voxel[NORMAL + 1], voxel[NORMAL + 2] = x / length, y / length, z / length
        voxel[THICKNESS] = voxel[BY_RAYS + ray_planes.THICKNESS] / share
        voxel[TILT], voxel[KIND] = voxel[BY_RAYS + ray_planes.TILT] / share, PROVEN
        return
    voxel[KIND] = NO_SURFACE
    for radius in RADII:
        reach = radius * index.spacing
        count, xx, yy, zz, xy, xz, yz = scatter(voxel[0], voxel[1], voxel[2], reach, index)
        if index.is_2d:
            spread, angle = math.hypot(xx - yy, 2 * xy), math.atan2(2 * xy, xx - yy) / 2
            thickness, x, y, z = (xx + yy - spread) / 2, -math.sin(angle), math.cos(angle), 0.0
            width = xx + yy - thickness
            if count < LINE_VOXELS:
                voxel[KIND], voxel[THICKNESS], voxel[TILT] = POST, index.spacing**2 / 12, 0.0
                if radius == RADII[0]:
                    continue
                return
        else:
            thickness, x, y, z = thinnest_axis(xx, yy, zz, xy, xz, yz, MIN_WIDTH)
            if count < PLANE_VOXELS or (x == 0 and y == 0 and z == 0):
                continue
            minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
            width = minors / (xx + yy + zz)  # about the middle variance
        facing = x * voxel[VIEW] + y * voxel[VIEW + 1] + z * voxel[VIEW + 2]
        is_seen = voxel[VIEW] != 0 or voxel[VIEW + 1] != 0 or voxel[VIEW + 2] != 0
        if is_seen and abs(facing) < ray_planes.MIN_INCIDENCE and not index.is_2d:
            continue
        side = math.copysign(1.0, facing)
        voxel[NORMAL], voxel[NORMAL + 1], voxel[NORMAL + 2] = side * x, side * y, side * z
        voxel[THICKNESS] = max(thickness, 0.0)
        voxel[TILT] = voxel[THICKNESS] / (width * count)
        if not index.is_2d and count <= TWO_LINES * radius:
            voxel[TILT] += UNPROVEN_TILT**2
        is_one_sided = abs(facing) > ONE_SIDE + 2 * math.sqrt(voxel[TILT])
        voxel[KIND] = ONE_SIDED if is_one_sided else TWO_SIDED
        return


@kernel
def count_thin(index: VoxelIndex, stride: int) -> tuple[int, int]:
    """Of every `stride`-th voxel, count those on a plane thinner than `THIN`, and on any."""
    thin = fitted = 0
    for row in range(0, len(index.voxels), stride):
        fit_surface(row, index)
        if index.voxels[row, KIND] != NO_SURFACE:
            thin += index.voxels[row, THICKNESS] < (THIN * index.voxel_size) ** 2
            fitted += 1
    return thin, fitted
