"""The kernels that compare a scan with a map: along each surface's normal, and along each ray.

A small motion (v, w) is in the sensor's frame: it moves a point p by ``v + w x p``.
"""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array
from fracgm_ros.solver.with_prior import BOUND, DISTANCE, PRECISION, RESIDUAL, SOLVER_ROWS, WEIGHT
from fracgm_ros.tracking.voxel_index import VoxelIndex, bar_at, nearest_voxel, run_of, to_wall
from fracgm_ros.tracking.voxel_map import (
    KIND,
    NO_SURFACE,
    NORMAL,
    NOT_FITTED,
    ONE_SIDED,
    POST,
    PROVEN,
    THICKNESS,
    THIN,
    TILT,
    fit_surface,
)

# Rows of the table below the solver's: the sample and its number; its surface's normal, two
# variances and whether that is proven; and its squared distance from the voxel along the surface.
POINT, SAMPLE, FACING = SOLVER_ROWS, SOLVER_ROWS + 3, SOLVER_ROWS + 4
SPREAD, ANGLE, IS_PROVEN, ASIDE, TABLE_ROWS = range(FACING + 3, FACING + 8)
# Voxels: how far behind a surface a ray must end to have passed through it, and point spacings: how
# near to a voxel's mean it must cross.
CLEARANCE, CROSSING = 1.5, 0.5
# The bars of the index through which a ray is followed at most.
LONGEST_RAY = 250
# Voxels by which a sample must move for its nearest voxel to be looked for again.
REASSOCIATION = 0.15
# Voxels from the nearest mean within which a sample shows nothing new: half a face's diagonal.
MAPPED = 0.7
# The cosine by which a fitted normal may be off where surfaces meet: 17 degrees.
LEAST_COSINE = 0.3
# The cosine under which a motion runs along a surface: 6 degrees. Half of it, if that is proven.
PARALLEL = 0.1
# Its own standard deviations by which a normal may be off.
TILT_SIGMAS = 4.0
# The error of a normal (rad) at which it counts half as evidence of its direction.
TRUSTED_TILT = 0.15


@helper
def _moved(T: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        T[0, 0] * x + T[0, 1] * y + T[0, 2] * z + T[0, 3],
        T[1, 0] * x + T[1, 1] * y + T[1, 2] * z + T[1, 3],
        T[2, 0] * x + T[2, 1] * y + T[2, 2] * z + T[2, 3],
    )


@helper
def _normal(T: Array, row: int, index: VoxelIndex) -> tuple[float, float, float]:
    """Return a voxel's normal; zero if it has none, or has its back to the sensor at T."""
    voxels = index.voxels
    if voxels[row, KIND] == NOT_FITTED:
        fit_surface(row, index)
    x, y, z = T[0, 3] - voxels[row, 0], T[1, 3] - voxels[row, 1], T[2, 3] - voxels[row, 2]
    if voxels[row, KIND] == POST:
        length = math.sqrt(x * x + y * y) + 1e-300
        return x / length, y / length, 0.0
    a, b, c = voxels[row, NORMAL], voxels[row, NORMAL + 1], voxels[row, NORMAL + 2]
    is_behind = voxels[row, KIND] >= ONE_SIDED and a * x + b * y + c * z < -index.voxel_size
    return (0.0, 0.0, 0.0) if is_behind or voxels[row, KIND] == NO_SURFACE else (a, b, c)


@kernel
def associate(
    T: Array,
    samples: Array,
    stride: int,
    index: VoxelIndex,
    reach: float,
    searched: Array,
    table: Array,
) -> tuple[int, int]:
    """Pair every `stride`-th of (N, 4) samples, placed by T, with the surface within `reach`.

    Fills a column of `table` for each. Returns their number, and that of the samples that lie
    in or beside a voxel. `searched` (N, 4) holds where each sample was when its voxel was last
    looked for, and the row that was found: one that has hardly moved since keeps it.
    """
    voxels, count, in_range = index.voxels, 0, 0
    for i in range(0, len(samples), stride):
        x, y, z = _moved(T, samples[i, 0], samples[i, 1], samples[i, 2])
        moved = (x - searched[i, 0]) ** 2 + (y - searched[i, 1]) ** 2 + (z - searched[i, 2]) ** 2
        if not moved < (REASSOCIATION * index.voxel_size) ** 2:
            searched[i, 0], searched[i, 1], searched[i, 2] = x, y, z
            searched[i, 3] = nearest_voxel(x, y, z, reach, index)
    for i in range(0, len(samples), stride):  # In a loop of its own, cache misses overlap.
        row = int(searched[i, 3])
        if row < 0:
            continue
        px, py, pz = samples[i, 0], samples[i, 1], samples[i, 2]
        x, y, z = _moved(T, px, py, pz)
        gap = (x - voxels[row, 0]) ** 2 + (y - voxels[row, 1]) ** 2 + (z - voxels[row, 2]) ** 2
        in_range += gap < (MAPPED * index.voxel_size) ** 2
        a, b, c = _normal(T, row, index)
        if a == 0 and b == 0 and c == 0:
            continue
        x, y, z = x - voxels[row, 0], y - voxels[row, 1], z - voxels[row, 2]
        k = np.uint64(count)
        table[DISTANCE, k] = a * x + b * y + c * z
        for axis in range(3):
            table[FACING + axis, k] = T[0, axis] * a + T[1, axis] * b + T[2, axis] * c
        table[POINT, k], table[POINT + 1, k], table[POINT + 2, k] = px, py, pz
        table[SAMPLE, k], table[IS_PROVEN, k] = i, voxels[row, KIND] == PROVEN
        table[SPREAD, k], table[ANGLE, k] = voxels[row, THICKNESS], voxels[row, TILT]
        table[ASIDE, k] = gap - table[DISTANCE, k] ** 2
        count += 1
    return count, in_range


@kernel
def weigh(
    table: Array, count: int, noise: float, sigmas: float, correlation: float, hessian: Array
) -> None:
    """Give each residual its Jacobian, bound and precision; sum ``w J^T J`` into `hessian`.

    Its variance is the square of `noise`, plus the thickness of its surface. It counts less yet
    if the surface's normal is uncertain, and the sample lies far aside of its voxel.
    """
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        for i in range(count):
            table[a, i] = table[FACING + a, i]
            table[3 + a, i] = (
                table[POINT + b, i] * table[FACING + c, i]
                - table[POINT + c, i] * table[FACING + b, i]
            )
    for i in range(count):
        variance = noise * noise + table[SPREAD, i]
        table[BOUND, i] = sigmas * math.sqrt(variance)
        variance += table[ANGLE, i] * table[ASIDE, i]
        table[PRECISION, i] = 1.0 / (correlation * variance)
        root = 1.0 / (1.0 + (table[DISTANCE, i] / table[BOUND, i]) ** 2)
        table[WEIGHT, i] = root * root * noise * noise / variance
    for a in range(6):
        for b in range(a, 6):
            total = 0.0
            for i in range(count):
                total += table[WEIGHT, i] * table[a, i] * table[b, i]
            hessian[a, b] = hessian[b, a] = total


@kernel
def sum_normals(table: Array, count: int, scale: float) -> tuple[float, Array, Array]:
    """Return the inliers at a robust `scale`, and the 3x3 sums of ``n n^T`` over them and all."""
    inliers, agreeing, near = 0.0, np.zeros((3, 3)), np.zeros((3, 3))
    for i in range(count):
        weight = 1.0 / (1.0 + (table[RESIDUAL, i] / scale) ** 2) ** 2
        inliers += weight
        trust = 1.0 / (1.0 + (table[ANGLE, i] / TRUSTED_TILT**2) ** 2)
        for a in range(3):
            for b in range(3):
                agreeing[a, b] += trust * weight * table[FACING + a, i] * table[FACING + b, i]
                near[a, b] += trust * table[FACING + a, i] * table[FACING + b, i]
    return inliers, agreeing, near


@helper
def _motion(table: Array, i: int, u: Array) -> tuple[float, float]:
    """Return how far a (6,) motion moves a sample across its surface, and squared in all."""
    x, y, z = table[POINT, i], table[POINT + 1, i], table[POINT + 2, i]
    moved = (u[0] + u[4] * z - u[5] * y) ** 2 + (u[1] + u[5] * x - u[3] * z) ** 2
    moved += (u[2] + u[3] * y - u[4] * x) ** 2
    across = u[0] * table[0, i] + u[1] * table[1, i] + u[2] * table[2, i]
    return across + u[3] * table[3, i] + u[4] * table[4, i] + u[5] * table[5, i], moved


@kernel
def ignore_grazing(table: Array, count: int, u: Array, coordinate: Array) -> None:
    """Let no sample measure a (6,) motion `u` that may run along its surface.

    `coordinate` (6,) gives the amount of `u` in any motion.
    """
    for i in range(count):
        across, moved = _motion(table, i, u)
        error = min((PARALLEL / 5) ** 2 + 9 * table[ANGLE, i], LEAST_COSINE**2)
        is_grazing = across * across < error * moved
        for a in range(6):
            table[a, i] -= is_grazing * across * coordinate[a]


@kernel
def count_clearly_facing(
    table: Array, count: int, u: Array, is_parallel: Array
) -> tuple[float, float]:
    """Return the information about a (6,) motion `u` that no error of the normals explains, and
    the part of it that proven planes give.

    A sample counts if `u` moves it across its surface at a clearly steeper angle than that.
    Clears `is_parallel` of each sample that it does not move along its surface.
    """
    total = proven = 0.0
    for i in range(count):
        across, moved = _motion(table, i, u)
        least = PARALLEL / 2 if table[IS_PROVEN, i] else LEAST_COSINE
        is_clear = across * across > (least * least + TILT_SIGMAS**2 * table[ANGLE, i]) * moved
        total += table[WEIGHT, i] * across * across * is_clear
        proven += table[WEIGHT, i] * across * across * is_clear * table[IS_PROVEN, i]
        is_parallel[i] &= across * across < PARALLEL**2 * moved
    return total, proven


@kernel
def cast_rays(T: Array, samples: Array, stride: int, index: VoxelIndex, crossed: Array) -> Array:
    """Follow the ray to every `stride`-th of (N, 4) samples through the map. Foliage is no
    obstacle to it.

    Writes the row of the first voxel whose surface it passes through into `crossed`, or -1.
    Returns the 3x3 sum of ``n n^T`` over those surfaces, in the map's frame.
    """
    voxels, means, size, normals = index.voxels, index.sorted, index.voxel_size, np.zeros((3, 3))
    ox, oy, oz, width = T[0, 3], T[1, 3], T[2, 3], CROSSING * index.spacing
    for ray in range(len(crossed)):
        crossed[ray], i = -1, ray * stride
        ex, ey, ez = _moved(T, samples[i, 0], samples[i, 1], samples[i, 2])
        length = math.sqrt((ex - ox) ** 2 + (ey - oy) ** 2 + (ez - oz) ** 2)
        dx, dy, dz = (ex - ox) / length, (ey - oy) / length, (ez - oz) / length
        j, k, entry = bar_at(oy, index), bar_at(oz, index), 0.0
        end = length - CLEARANCE * size
        for _ in range(LONGEST_RAY):
            if not entry < end or crossed[ray] >= 0:
                break
            to_side, to_top = to_wall(oy, dy, j, index), to_wall(oz, dz, k, index)
            leaving = min(to_side, to_top, end)
            middle, half = ox + (entry + leaving) / 2 * dx, (leaving - entry) / 2 * abs(dx)
            first, last = run_of(middle, half + width, j, k, index)
            j += (to_side <= to_top) * (1 if dy > 0 else -1)
            k += (to_side > to_top) * (1 if dz > 0 else -1)
            entry = leaving
            for place in range(np.uint64(first), np.uint64(last)):
                x, y, z = means[0, place] - ox, means[1, place] - oy, means[2, place] - oz
                along = x * dx + y * dy + z * dz
                if x * x + y * y + z * z - along * along > width**2 or not 0 < along < end:
                    continue
                row = int(means[3, place])
                nx, ny, nz = _normal(T, row, index)
                cosine, depth = nx * dx + ny * dy + nz * dz, nx * x + ny * y + nz * z
                reached = depth / cosine if cosine != 0 else math.inf
                aside = (reached * dx - x) ** 2 + (reached * dy - y) ** 2 + (reached * dz - z) ** 2
                is_behind = (length - reached) * abs(cosine) > CLEARANCE * size
                if (
                    is_behind
                    and aside < width**2
                    and voxels[row, KIND] != POST
                    and (index.is_2d or voxels[row, THICKNESS] < (THIN * size) ** 2)
                ):
                    crossed[ray], normal = row, (nx, ny, nz)
                    trust = 1.0 / (1.0 + (voxels[row, TILT] / TRUSTED_TILT**2) ** 2)
                    for n in range(9):
                        normals[n // 3, n % 3] += trust * normal[n // 3] * normal[n % 3]
                    break
    return normals


@kernel
def count_facing(T: Array, samples: Array, way: Array, offsets: Array, index: VoxelIndex) -> Array:
    """Slide (N, 4) samples from T by each of `offsets` along the map's (3,) unit vector `way`.

    Returns for each how many of them then lie on a surface that faces that way. A 2D scan has no
    rings that would fit only each other, so there the back of a recess counts too.
    """
    voxels, counts, size = index.voxels, np.zeros(len(offsets)), index.voxel_size
    for i in range(len(samples)):
        px, py, pz = _moved(T, samples[i, 0], samples[i, 1], samples[i, 2])
        for k in range(len(offsets)):
            x, y, z = px + offsets[k] * way[0], py + offsets[k] * way[1], pz + offsets[k] * way[2]
            row = nearest_voxel(x, y, z, size, index)
            if row >= 0:
                a, b, c = _normal(T, row, index)
                x, y, z = x - voxels[row, 0], y - voxels[row, 1], z - voxels[row, 2]
                near = 1.0 - ((a * x + b * y + c * z) / size) ** 2
                facing = (a * way[0] + b * way[1] + c * way[2]) ** 2
                counts[k] += near * facing + index.is_2d * near**8 * (1.0 - facing)
    return counts
