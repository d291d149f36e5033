"""Geometric verification: how well poses explain two clouds, as one score each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros.compute.threads import run_ranges
from fracgm_ros.geometry import Array
from fracgm_ros.icp.association import Fit
from fracgm_ros.icp.pair import CloudPair

# A free-space violation outweighs this many surfels that merely do not fit.
VIOLATION_WEIGHT = 10.0
# Samples, over all poses, from which a second thread saves more than it costs to wake.
THREADED_SAMPLES = 6000


class Verification(NamedTuple):
    """How closely poses are verified. Lengths are in the cells of the level that is used."""

    num_samples: int  # surfels taken from the smaller cloud; the larger is sampled as densely
    scales: tuple[float, ...]  # robust scales of the ICP iterations, and last of the measurement
    clearance: float  # how far in front of a seen surface a surfel violates free space


COARSE = Verification(250, (1.0, 0.7, 0.5), 1.5)
FINE = Verification(1000, (1.0, 0.7, 0.7), 2.0)


class ScoredPoses(NamedTuple):
    """H poses between the centred clouds; counts are in surfels of the finest level."""

    poses: Array  # (H, 4, 4)
    num_inliers: Array  # surfels that lie on the other cloud's surface
    num_violations: Array  # surfels in the other sensor's free space
    score: Array

    def take(self, chosen: Array | slice) -> ScoredPoses:
        """Return some of the poses."""
        return ScoredPoses(*(column[chosen] for column in self))


def joined(parts: Sequence[ScoredPoses]) -> ScoredPoses:
    """Return all poses of `parts`."""
    return ScoredPoses(*map(np.concatenate, zip(*parts, strict=True)))


def score_of(pair: CloudPair, fit: Fit, stride: int, violations: Array) -> Array:
    """Return ``constraint * (inliers / (in range + 10 violations))^3`` for each pose.

    The constraint is the cube root of the determinant of ``sum n n^T`` over the inliers. It grows
    only with surfaces that face every way: plain overlap would favour any pose that lays floor on
    floor. Each of the fit's samples stands for `stride` surfels.
    """
    axes = 2 if pair.motion == "planar" else 3
    constraint = stride * np.abs(np.linalg.det(fit.hessians[:, :axes, :axes])) ** (1 / axes)
    tested = fit.num_in_range + VIOLATION_WEIGHT * violations / stride + 1
    score: Array = constraint * (fit.num_inliers / tested) ** 3
    return score


def verify(pair: CloudPair, poses: Array, levels: Sequence[int], how: Verification) -> ScoredPoses:
    """Align (H, 4, 4) poses through `levels`, coarse to fine, and score them on the last."""

    def verify_some(start: int, stop: int) -> ScoredPoses:
        moved = poses[start:stop]
        for level in levels[:-1]:
            moved = pair.align_coarsely(moved, level, COARSE.num_samples, COARSE.scales).poses
        fit = pair.align_coarsely(moved, levels[-1], how.num_samples, how.scales)
        stride, clearance = pair.stride(how.num_samples), how.clearance * cell_size
        violations = pair.count_violations(fit.poses, how.num_samples, clearance)
        score = score_of(pair, fit, stride, violations)
        return ScoredPoses(fit.poses, stride * fit.num_inliers, violations, score)

    cell_size = pair.target.cell_size(levels[-1])
    for level in levels:
        pair.target.index(level)  # built once, before the threads ask for it
    threads = pair.threads if len(poses) * how.num_samples >= THREADED_SAMPLES else 1
    return joined(run_ranges(verify_some, len(poses), threads))
