"""Coarse ICP of many poses at once: one FracGM iteration for each of a few robust scales."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracgm_ros.cloud.surfel_index import SurfelIndex
from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array
from fracgm_ros.icp.association import DAMPING, TABLE_ROWS, Fit, apply_motion, associate
from fracgm_ros.solver.point_to_plane import WEIGHT, solve_point_to_plane, sum_normal_equations


def align_coarsely(
    poses: Array,
    samples: Array,
    target: SurfelIndex,
    scales: Sequence[float],
    signed: bool,
    motion: str = "6dof",
) -> Fit:
    """Associate and iterate once for each scale but the last; measure the fit at the last.

    Args:
        poses: (H, 4, 4) transforms from the samples' frame into the target's.
        samples: (N, 6) surfels.
        scales: lengths; at scale s, a sample r off its plane has weight ``1 / (1 + r^2/s^2)^2``.
        signed: whether the normals of both clouds face their sensors.
    """
    count = len(poses)
    shapes = (count, 3), (count, 6, 7), (count,), (count,), (TABLE_ROWS, len(samples))
    fit = Fit(np.array(poses, order="C"), *(np.zeros(shape) for shape in shapes))
    used = _align_each(*fit, samples, *target, np.array(scales, float), signed, DAMPING[motion])
    return fit._replace(hessians=fit.hessians[:, :, :6], table=fit.table[:, :used])


@kernel
def _align_each(
    poses: Array,
    pivots: Array,
    systems: Array,
    num_inliers: Array,
    num_in_range: Array,
    table: Array,
    samples: Array,
    surfels: Array,
    slots: Array,
    keys: Array,
    nearest: Array,
    cell_size: float,
    scales: Array,
    signed: bool,
    damping: Array,
) -> int:
    motion, count = np.empty(6), len(samples)
    for h in range(len(poses)):
        for stage in range(len(scales)):
            count, num_in_range[h] = associate(
                poses[h],
                samples,
                surfels,
                slots,
                keys,
                nearest,
                cell_size,
                signed,
                table,
                pivots[h],
            )
            for i in range(6):
                motion[i] = 0.0
            iterations = min(len(scales) - 1 - stage, 1)
            solve_point_to_plane(table, count, scales[stage], 1.0, iterations, 0.0, damping, motion)
            if iterations:
                apply_motion(poses[h], motion, pivots[h])
        sum_normal_equations(table, count, systems[h])
        total = 0.0
        for i in range(count):
            total += table[WEIGHT, i]
        num_inliers[h] = total
    return count
