"""Whether a pose that was aligned from a guess is right. There is no second-best pose to ask."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.range_image import IN_FRONT
from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.pair import FINE_SAMPLES, INLIER_SCALE
from fracgm_ros.validation.clouds import REASONS, VETO_POWER, leaves_free
from fracgm_ros.validation.scoring import FINE, score_of
from fracgm_ros.validation.verdict import Verdict, from_odds

# Free-space violations per inlier at which confidence is one half.
MAX_VIOLATIONS = 0.05
# Of the surfels in range of the target, natural scenes have this share as inliers. In a wrong
# local minimum, surfaces cross.
USUAL_INLIER_RATIO = 0.7
# Confidence is one half at this overlap, and where so many surfels constrain the weakest direction.
EVEN_OVERLAP, EVEN_STRENGTH = 0.2, 15.0


class FitQuality(NamedTuple):
    """How an aligned source lies on its target."""

    coverage: float  # share of the source that is in range of the target's surfaces
    overlap: float  # share of the smaller cloud that is inliers
    inlier_ratio: float  # share of what is in range that is inliers
    violations: float  # free-space violations per inlier
    intruding: float  # share of the source that lies in the target's free space
    score: float  # to rank poses by

    @property
    def fitting(self) -> float:
        """The share of the source that is inliers."""
        return self.coverage * self.inlier_ratio


def measure_quality(alignment: Alignment) -> FitQuality:
    """Return the quality of an alignment, over all of the source's surfels."""
    pair, poses = alignment.pair, alignment.measured.poses
    fit = pair.align_coarsely(poses, 0, FINE_SAMPLES, [INLIER_SCALE])
    stride, inliers, in_range = pair.stride(FINE_SAMPLES), fit.num_inliers[0], fit.num_in_range[0]
    clearance = FINE.clearance * pair.voxel_size
    sides = pair.classify_by_range(poses, FINE.num_samples, clearance)[:, 0, IN_FRONT]
    violations = sides.mean() if len(sides) else 0.0
    intruding = sides[0] if pair.target.viewpoint is not None else 0.0
    return FitQuality(
        coverage=float(stride * in_range / len(pair.source.surfels)),
        overlap=min(float(stride * inliers / pair.smaller_size), 1.0),
        inlier_ratio=float(inliers / (in_range + 1)),
        violations=float(violations / (stride * inliers + 1)),
        intruding=float(intruding / len(pair.source.surfels)),
        score=float(score_of(pair, fit, stride, np.array([violations]))[0]),
    )


def validate_local(alignment: Alignment, quality: FitQuality) -> Verdict:
    """Return the verdict on a pose that only its fit supports."""
    degeneracy = alignment.degeneracy
    if degeneracy.num_degenerate and quality.overlap >= EVEN_OVERLAP:
        return leaves_free("what overlaps", degeneracy)
    even_strength = EVEN_STRENGTH ** (0.5 if alignment.pair.is_2d else 1)  # a line, not an area
    advice = "; give an initial pose that is closer, or use register"
    verdict = from_odds(
        _free_space_objection(quality),
        (
            (EVEN_OVERLAP / max(quality.overlap, 1e-3)) ** VETO_POWER,
            REASONS["overlap"].format(overlap=quality.overlap).partition(";")[0] + advice,
        ),
        _crossing_objection(quality, advice),
        (
            min(even_strength / (degeneracy.strength[0] + 1), 10.0) ** 2,
            f"weakly constrained: only {degeneracy.strength[0]:.0f} points constrain "
            f"{degeneracy.describe(1)}; include a surface that faces that way, or try a smaller "
            "voxel_size",
        ),
    )
    return (
        verdict._replace(confidence=0.0, degenerate=True) if degeneracy.num_degenerate else verdict
    )


def _free_space_objection(quality: FitQuality) -> tuple[float, str]:
    reason = REASONS["violations"].format(violations=100 * quality.violations)
    return (quality.violations / MAX_VIOLATIONS) ** 2, reason


def _crossing_objection(quality: FitQuality, advice: str) -> tuple[float, str]:
    odds = (0.75 * USUAL_INLIER_RATIO / max(quality.inlier_ratio, 1e-3)) ** (2 * VETO_POWER)
    return odds, (
        f"contradicted: only {quality.inlier_ratio:.0%} of the points near the target lie on its "
        f"surfaces{advice}"
    )
