"""The voxel size, chosen from the clouds alone. It scales with their unit of length."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.cloud.pyramid import RELIABLE_NEIGHBOURS, Surfels
from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.geometry import Array

# Voxels that show a room, a street or an object in enough detail.
WANTED_VOXELS = 8000
# A voxel should average this many points, so that surfaces have no holes.
POINTS_PER_VOXEL = 3
# A small cloud keeps this share of its points instead, up to this many voxels.
SPARSE_SHARE, SPARSE_VOXELS = 0.6, 2000
# Voxels across the bulk of a 2D cloud: about 10 cm each in an office.
VOXELS_ACROSS_2D = 110.0
# Points among which voxels are counted.
SAMPLE = 32_000
# The search ends within this factor of the wanted count, or after so many tries.
COUNT_TOLERANCE, MAX_TRIES = 1.15, 8
# The voxel then grows until this share of the voxels are reliable surfels. Rings on open ground
# never become any, so it is also enough if so many face the weakest direction, within this cosine.
MIN_RELIABLE_SHARE, ENOUGH_FACING, FACING_COSINE = 0.55, 100, 0.85


def natural_voxel(points: Array, size: float, is_2d: bool = False) -> float:
    """Return the voxel size that leaves the wanted number of voxels; `size` is the cloud's."""
    if is_2d:
        return size / VOXELS_ACROSS_2D
    sample, wanted = even_sample(points, SAMPLE), _wanted_voxels(len(points))
    voxel_size, previous = size / math.sqrt(wanted), 0.0
    for _ in range(MAX_TRIES):
        count = len(voxel_means(sample, voxel_size))
        # Repeated points can keep the count from ever rising to the wanted one.
        if abs(math.log(count / wanted)) < math.log(COUNT_TOLERANCE) or count == previous:
            break
        # The count falls with the square of the size on a surface, and more slowly along rings.
        voxel_size, previous = voxel_size * (count / wanted) ** (1 / 1.5), count
    return voxel_size


class Resolution(NamedTuple):
    """How well one voxel size bridges the gaps between a cloud's rings."""

    is_enough: bool
    constraint: float  # about how many reliable surfels face the weakest direction


def resolution(surfels: Surfels) -> Resolution:
    """Return how well the surfels resolve their cloud."""
    if surfels.is_2d:
        return Resolution(True, 0.0)
    reliable = surfels.neighbours >= RELIABLE_NEIGHBOURS
    share = min(np.count_nonzero(reliable) / (MIN_RELIABLE_SHARE * len(surfels.voxels)), 1.0)
    normals = surfels.rows[reliable, 3:]
    weakest = np.linalg.eigh(np.einsum("ni,nj->ij", normals, normals))[1][:, 0]
    facing = np.count_nonzero(np.abs(np.einsum("ni,i->n", normals, weakest)) > FACING_COSINE)
    # Where nothing faces that way, as in a bare corridor, the share decides.
    return Resolution(bool(share == 1 or facing >= ENOUGH_FACING), facing + 10 * share)


def shared_voxels(natural: Sequence[float], counts: Sequence[int]) -> list[float]:
    """Return rising voxel sizes for source and target, from their natural ones and point counts.

    The first suits the smaller cloud, but is no finer than the points of either lie apart. Each is
    the target's natural size times a power of sqrt(2), so that the features of a target that is
    kept serve a stream of similar sources.
    """
    spacing = max(
        v * math.sqrt(_wanted_voxels(n) / n) for v, n in zip(natural, counts, strict=True)
    )
    wanted = max(min(natural), spacing)
    first = round(2 * math.log2(wanted / natural[1]))
    return [_power_of_root_two(natural[1], first + step) for step in range(MAX_TRIES)]


def _power_of_root_two(length: float, power: int) -> float:
    """Two steps double the length exactly, so that sizes reached in different ways are equal."""
    return math.ldexp(length * math.sqrt(2) ** (power % 2), power // 2)


def _wanted_voxels(points: int) -> float:
    sparse = min(SPARSE_SHARE * points, SPARSE_VOXELS)
    return min(max(points / POINTS_PER_VOXEL, sparse), WANTED_VOXELS)
