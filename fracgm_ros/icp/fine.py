"""The fine alignment that gives every pose of a cloud its final value: ICP, solved by FracGM."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.icp.association import DAMPING, TABLE_ROWS, Fit, apply_motion, associate
from fracgm_ros.icp.pair import INLIER_SCALE, CloudPair
from fracgm_ros.settings import Settings
from fracgm_ros.solver.point_to_plane import (
    DISTANCE,
    WEIGHT,
    solve_point_to_plane,
    sum_normal_equations,
)

# The estimated noise bound, in median residuals: about three standard deviations. Surfels that
# span an edge are biased by more, the same way in every scan, and would add up to drift.
NOISE_PER_MEDIAN = 4.0
# Voxels. Between copies of one cloud the residuals vanish, but the bound must not.
MIN_NOISE_BOUND = 0.03
# Associations are renewed at most this often, each time after so many iterations.
MAX_ASSOCIATIONS, ITERATIONS_PER_ASSOCIATION = 8, 3
# They are final once the pose moves by less than this share of the robust scale.
SETTLED = 0.1


class FineAlignment(NamedTuple):
    """The `fit` of one pose at its final robust scale, and how FracGM got there."""

    fit: Fit
    noise_bound: float
    iterations: int
    converged: bool


def align_finely(pair: CloudPair, pose: Array, settings: Settings) -> FineAlignment:
    """Minimise the Geman-McClure cost of point-to-plane distances, from a nearby 4x4 pose.

    The robust scale starts at `INLIER_SCALE`, so that a few surfaces that are still apart can
    pull, and shrinks to ``c`` noise bounds. The last associations are solved to ``tolerance``.
    ``max_iterations`` counts the iterations of all associations together.
    """
    samples, target, c = pair.fine_samples(), pair.target.index(0), settings.c
    pose, pivot, table = (
        pair.in_model(pose[None])[0].copy(),
        np.empty(3),
        np.empty((TABLE_ROWS, len(samples))),
    )
    iterations, widest = 0, INLIER_SCALE * pair.voxel_size

    def solve(sigma: float, limit: int) -> tuple[int, float]:
        limit = min(limit, settings.max_iterations - iterations)
        tolerance, damping = settings.tolerance, DAMPING[pair.motion]
        return solve_point_to_plane(table, count, sigma, c, limit, tolerance, damping, motion)

    for remaining in reversed(range(MAX_ASSOCIATIONS)):
        count, in_range = associate(pose, samples, *target, pair.signed, table, pivot)
        noise_bound = settings.noise_bound or _estimate_noise(table[DISTANCE, :count], pair)
        at_final_scale, motion = widest <= c * noise_bound or not remaining, np.zeros(6)
        used, psi = solve(noise_bound if at_final_scale else widest / c, ITERATIONS_PER_ASSOCIATION)
        iterations, widest = iterations + used, widest / 3
        moved = math.hypot(*motion[:3], pair.source.radius * math.hypot(*motion[3:]))
        is_last = not remaining or (at_final_scale and moved < SETTLED * c * noise_bound)
        if is_last and psi > settings.tolerance:
            used, psi = solve(noise_bound, settings.max_iterations)
            iterations += used
        apply_motion(pose, motion, pivot)
        if is_last or iterations >= settings.max_iterations:
            break

    system = np.empty((1, 6, 7))
    sum_normal_equations(table, count, system[0])
    counts = np.array([[table[WEIGHT, :count].sum()], [in_range]])
    fit = Fit(pose[None], pivot[None], system[:, :, :6], counts[0], counts[1], table[:, :count])
    return FineAlignment(fit, noise_bound, iterations, is_last and psi <= settings.tolerance)


def _estimate_noise(distances: Array, pair: CloudPair) -> float:
    if not len(distances):
        return INLIER_SCALE * pair.voxel_size
    middle = len(distances) // 2
    voxels = NOISE_PER_MEDIAN * np.partition(np.abs(distances), middle)[middle] / pair.voxel_size
    return float(min(max(voxels, MIN_NOISE_BOUND), INLIER_SCALE) * pair.voxel_size)
