"""What speaks for and against the best pose of a search, and the odds that follow from it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.association import POINT, Fit
from fracgm_ros.icp.pair import FINE_SAMPLES, INLIER_SCALE, CloudPair
from fracgm_ros.solver.point_to_plane import WEIGHT
from fracgm_ros.validation.ranking import AMPLE_SUPPORT, Ranking, saturated
from fracgm_ros.validation.scoring import FINE

# Any three planes fit some pose, as a corner fits any corner. A plane is grown from each of so many
# seeds; it holds the surfels within this many voxels of it, and within this cosine of its normal.
FREE_PLANES, PLANE_SEEDS, PLANE_WIDTH, PLANE_COSINE = 3, 48, 1.5, 0.85
# No violation, no second-best pose or no detail proves only so much. Violations are never taken
# to be fewer than this count, nor than this share, which doubles for each unknown viewpoint.
VIOLATION_COUNT_FLOOR, VIOLATION_FLOOR, RATIO_FLOOR, DETAIL_FLOOR = 2.0, 0.002, 0.03, 10.0
# Violations per agreeing ray that are assumed when neither cloud has a viewpoint.
UNSEEN_VIOLATIONS = 0.02


class Terms(NamedTuple):
    """The five numbers whose logarithms add up to the log odds that a pose is right."""

    support: float  # matches that agree
    detail: float  # inliers off the three largest planes
    ratio: float  # the second-best pose's combined score, over the best one's
    violations: float  # free-space violations per agreeing ray; the mean of both sensors
    mutual_violations: float  # the lesser of both. What has left a map contradicts only one


# Logistic regression on real and simulated pairs; `benchmarks.registration refit` repeats it.
WEIGHTS = Terms(support=1.2, detail=1.6, ratio=-0.7, violations=-2.1, mutual_violations=-0.7)
# A pose with these terms is as likely wrong as right.
EVEN = Terms(support=30.0, detail=70.0, ratio=0.5, violations=0.05, mutual_violations=0.03)
# The same for 2D scans, fitted on real logs. Their detail lies off the two longest lines.
WEIGHTS_2D = Terms(support=1.3, detail=4.0, ratio=-1.1, violations=-0.2, mutual_violations=-0.6)
EVEN_2D = Terms(support=20.0, detail=15.0, ratio=0.5, violations=0.05, mutual_violations=0.05)


class Evidence(NamedTuple):
    """The `terms` of a pose, and its `overlap`: the share of the smaller cloud that is inliers."""

    terms: Terms
    overlap: float
    detail_share: float  # of the inliers
    is_2d: bool

    @property
    def odds(self) -> float:
        """The odds that the pose is right."""
        return math.exp(sum(self.log_odds().values()))

    def log_odds(self) -> dict[str, float]:
        """Return what each term adds to the log odds for the pose."""
        weights, evens = (WEIGHTS_2D, EVEN_2D) if self.is_2d else (WEIGHTS, EVEN)
        parts = zip(Terms._fields, weights, self.terms, evens, strict=True)
        return {name: weight * math.log(value / even) for name, weight, value, even in parts}


def gather_evidence(alignment: Alignment, ranking: Ranking) -> Evidence:
    """Measure the evidence for the best pose of a search, after its fine alignment."""
    pair, poses = alignment.pair, alignment.pose[None]
    fit = pair.align_coarsely(poses, 0, FINE.num_samples, [INLIER_SCALE])
    stride = pair.stride(FINE.num_samples)
    inliers = stride * fit.num_inliers[0] + 1
    overlap, detail = min(inliers / pair.smaller_size, 1.0), stride * _detail(fit, pair)

    sides = pair.classify_by_range(poses, FINE_SAMPLES, FINE.clearance * pair.voxel_size)[:, 0]
    shares = (sides[:, 0] + VIOLATION_COUNT_FLOOR) / (sides[:, 1] + 1)
    shares = shares if len(shares) else np.array([UNSEEN_VIOLATIONS])
    floor = VIOLATION_FLOOR * 2 ** (2 - pair.num_viewpoints)
    # A match that joins a place in the sensor's view to the same place may be the sensor's own
    # pattern. But a sensor that stood still sees the same again, so overlap vouches for those.
    support = ranking.support - (1 - overlap**2) * ranking.unmoved_support
    if pair.is_2d:  # There are no matches, and every surfel has voted.
        support = inliers * overlap
    terms = Terms(
        saturated(support, AMPLE_SUPPORT),
        detail + DETAIL_FLOOR,
        ranking.combined_ratio + RATIO_FLOOR,
        float(shares.mean()) + 2 * floor,
        float(shares.min()) + floor,
    )
    return Evidence(terms, overlap, detail / inliers, pair.is_2d)


def _detail(fit: Fit, pair: CloudPair) -> float:
    """Return the weight of the inliers that are left when the largest planes are taken away."""
    normals, points, weights = fit.table[:3], fit.table[POINT], fit.table[WEIGHT].copy()
    if not len(weights):
        return 0.0
    seeds = even_sample(np.arange(len(weights)), PLANE_SEEDS)
    heights = np.einsum("is,in->sn", normals[:, seeds], points)
    heights -= heights[np.arange(len(seeds)), seeds, None]
    cosines = np.einsum("is,in->sn", normals[:, seeds], normals)
    on_plane = (np.abs(cosines) > PLANE_COSINE) & (np.abs(heights) < PLANE_WIDTH * pair.voxel_size)
    for _ in range(FREE_PLANES - pair.is_2d):
        weights[on_plane[np.argmax(np.einsum("sn,n->s", on_plane, weights))]] = 0.0
    return float(weights.sum())
