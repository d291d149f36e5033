"""A last alignment of a sparse cloud on a dense one, whose surfaces the shared voxels blur."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import cKDTree

from fracgm_ros.cloud.pyramid import RELIABLE_NEIGHBOURS, Pyramid, Surfels
from fracgm_ros.cloud.resolution import POINTS_PER_VOXEL
from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array, invert, transform_points
from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.registration.local import align_from
from fracgm_ros.registration.result import OutOfTimeError, Stopwatch
from fracgm_ros.settings import Settings

# The factors by which the dense cloud's voxels may shrink, the larger if they stay filled.
SHRINKINGS = (4.0, 2.0)
# One cloud is far denser if the other's points lie this many times as far apart.
MIN_SPACING_RATIO = 3.0


def refine(
    scans: tuple[Scan, Scan], alignment: Alignment, settings: Settings, watch: Stopwatch
) -> Alignment:
    """Return a finer alignment if one scan is far denser and it holds better; else this one."""
    pair = alignment.pair
    # By how much each cloud's voxels could shrink and still be filled.
    spare = [
        math.sqrt(len(scan.points) / len(cloud.voxels) / POINTS_PER_VOXEL)
        for scan, cloud in zip(scans, (pair.source, pair.target), strict=True)
    ]
    shrinking = next((factor for factor in SHRINKINGS if factor <= max(spare)), None)
    is_uneven = min(spare) < SHRINKINGS[-1] and max(spare) >= MIN_SPACING_RATIO * min(spare)
    if pair.is_2d or shrinking is None or not is_uneven:
        return alignment
    try:
        # The work is in first preparations, which downsample as many points to fewer voxels.
        watch.require("surfaces", work=shrinking)
        with watch.stage("refinement"):
            size = pair.voxel_size / shrinking
            finer = _on_dense_surfaces(scans, alignment, spare[1] > spare[0], size, settings)
    except (UnusableScanError, OutOfTimeError):
        return alignment
    is_same_pose = pair.separation(pair.centred(finer.transform), alignment.pose) <= 1
    # Far from a lidar, smaller voxels fall between its rings, and fewer surfels hold the pose.
    is_firmer = finer.degeneracy.strength[0] > alignment.degeneracy.strength[0]
    holds = is_same_pose and is_firmer and not finer.degeneracy.num_degenerate
    return finer if holds else alignment


def _on_dense_surfaces(
    scans: tuple[Scan, Scan],
    alignment: Alignment,
    target_is_dense: bool,
    voxel_size: float,
    settings: Settings,
) -> Alignment:
    """Align the sparse cloud's own points to the surfels of the dense one.

    So few points give no normals at this size. Each borrows that of the surfel nearest to it.
    """
    pair, (sparse_scan, dense_scan) = alignment.pair, scans if target_is_dense else scans[::-1]
    points = sparse_scan.voxels(voxel_size)
    dense = Pyramid(dense_scan.surfels(voxel_size), voxel_size, None, settings.features)
    tree = cKDTree(dense.surfels[:, :3] + dense.centre, balanced_tree=False, compact_nodes=False)
    for level in (2, 0):
        found = alignment.transform
        T_dense_sparse: Array = found if target_is_dense else invert(found)
        nearest = tree.query(transform_points(T_dense_sparse, points))[1]
        normals = np.einsum("ni,ij->nj", dense.surfels[nearest, 3:], T_dense_sparse[:3, :3])
        reliable = np.full(len(points), float(RELIABLE_NEIGHBOURS))
        surfels = Surfels(np.hstack([points, normals]), reliable, points)
        sparse = Pyramid(surfels, voxel_size, None, settings.features)
        source, target = (sparse, dense) if target_is_dense else (dense, sparse)
        finer = CloudPair(source, target, pair.threads, pair.motion)
        alignment = align_from(finer, found, level, settings)
    return alignment
