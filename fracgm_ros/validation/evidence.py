"""What speaks for and against the best pose of a search, and the odds that follow from it."""

from __future__ import annotations

import math
from statistics import fmean
from typing import NamedTuple

from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.pair import FINE_SAMPLES, INLIER_SCALE
from fracgm_ros.validation.detail import find_detail
from fracgm_ros.validation.ranking import AMPLE_SUPPORT, Ranking, saturated
from fracgm_ros.validation.weights import MODEL, MODEL_2D, Model, Terms

# Voxels by which a surfel must lie in front of what the other sensor saw to contradict a pose. A
# similar shape, unlike the same one, stands out by one voxel long before it does by two.
CLEARANCE = 1.0
# Beyond these, more changes the odds little, so that no one measure can outweigh all others: the
# surfels of the detail and of the corner, the detail's extent in voxels, and violating surfels.
AMPLE_SURFELS, AMPLE_EXTENT, AMPLE_VIOLATIONS = 100.0, 15.0, 2000.0
# No violation and no second-best pose prove only so much: right poses have this share of
# violations from noise alone. The count keeps a few rays from proving anything.
VIOLATION_FLOOR, VIOLATION_COUNT_FLOOR, RATIO_FLOOR = 0.02, 2.0, 0.03
# Violations per agreeing ray that stand in when neither cloud has a viewpoint. A fitted weight
# corrects the guess.
UNSEEN_VIOLATIONS = 0.03


class Evidence(NamedTuple):
    """What was measured at a pose. Counts are in surfels."""

    support: float  # matches that agree
    overlap: float  # the share of the smaller cloud that is inliers
    inliers: float
    detail: float  # inliers off the three largest planes, or in 2D the two longest lines
    extent: float  # voxels: how far the detail is spread
    corner: float  # inliers that face the second weakest direction
    score_ratio: float  # the second-best pose's score, over this one's
    combined_ratio: float  # the same, with support
    violations: tuple[float, ...]  # of free space, per agreeing ray, for each known viewpoint
    is_2d: bool

    @property
    def terms(self) -> Terms:
        """The measures as the regression takes them: positive, and none without bound."""
        share = fmean(self.violations or [UNSEEN_VIOLATIONS])
        return Terms(
            saturated(self.support, AMPLE_SUPPORT),
            saturated(self.detail + 2, AMPLE_SURFELS),
            saturated(self.extent, AMPLE_EXTENT),
            saturated(self.corner, AMPLE_SURFELS),
            self.combined_ratio + RATIO_FLOOR,
            share + VIOLATION_FLOOR,
            saturated(share * self.inliers, AMPLE_VIOLATIONS) + AMPLE_SURFELS,
            1.0 if self.violations else 2.0,
        )

    @property
    def model(self) -> Model:
        """The weights for this kind of cloud."""
        return MODEL_2D if self.is_2d else MODEL

    @property
    def odds(self) -> float:
        """The odds that the pose is right."""
        return math.exp(sum(self.model.log_odds(self.terms)))


def gather_evidence(alignment: Alignment, ranking: Ranking) -> Evidence:
    """Measure the evidence for the best pose of a search, after its fine alignment."""
    pair, poses = alignment.pair, alignment.pose[None]
    fit = pair.align_coarsely(poses, 0, FINE_SAMPLES, [INLIER_SCALE])
    stride = pair.stride(FINE_SAMPLES)
    inliers = float(stride * fit.num_inliers[0] + 1)
    overlap = min(inliers / pair.smaller_size, 1.0)
    detail = find_detail(fit, pair.voxel_size, num_planes=2 if pair.is_2d else 3)
    sides = pair.classify_by_range(poses, FINE_SAMPLES, CLEARANCE * pair.voxel_size)[:, 0]
    # A match that joins a place in the sensor's view to the same place may be the sensor's own
    # pattern. But a sensor that stood still sees the same again, so overlap vouches for those.
    support = ranking.support - (1 - overlap**2) * ranking.unmoved_support
    if pair.is_2d:  # There are no matches, and every surfel has voted.
        support = inliers * overlap
    return Evidence(
        support,
        overlap,
        inliers,
        stride * detail.size,
        detail.extent,
        float(alignment.degeneracy.information[1]),
        float(ranking.score_ratio),
        float(ranking.combined_ratio),
        tuple(float((front + VIOLATION_COUNT_FLOOR) / (on + 1)) for front, on, _ in sides),
        pair.is_2d,
    )
