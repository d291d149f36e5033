"""Whether the evidence proves a pose that the search found, and if not, what is missing."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.degeneracy import Degeneracy, find_degeneracy
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.validation.evidence import Evidence
from fracgm_ros.validation.ranking import Ranking
from fracgm_ros.validation.verdict import Verdict, degenerate, from_odds

# The odds for a pose at which its confidence is one half. A wrong pose costs more than none.
REQUIRED_ODDS = 8.0
# Three faults veto a pose however strong the rest is: a second-best pose with this share of its
# score, less than this overlap, and less than this share of detail. The odds against it rise with
# this power.
TIE, MIN_OVERLAP, MIN_DETAIL_SHARE, VETO_POWER = 0.9, 0.07, 0.02, 8
# Bare planes and their outlines look alike from many sides, so they prove a pose only between
# clouds that share much: an outline needs this overlap, and from the second no detail is needed.
OUTLINE_OVERLAP, AMPLE_OVERLAP = 0.15, 0.65
# A cloud is called flat when this share of it faces one way.
FLAT_SHARE = 0.9

REASONS = {
    "support": "too few features match: {support:.0f} agree with the best pose; try scans that "
    "overlap more, or a voxel_size that resolves their distinct shapes",
    "detail": "weakly constrained: only {detail:.0%} of what fits lies off {walls}, and any "
    "corner fits any other; include more shapes, or try a smaller voxel_size",
    "overlap": "too little overlap: {overlap:.0%} of the smaller cloud fits; try scans that were "
    "taken closer together",
    "ratio": "ambiguous: the second-best pose fits {ratio:.0%} as well; include something that "
    "does not repeat, or try scans that overlap more",
    "violations": "contradicted: for every 100 points that fit, {violations:.0f} lie in the other "
    "scan's free space; check that both show the same place, and that each sensor is at its "
    "cloud's origin",
}


def validate_pose(alignment: Alignment, ranking: Ranking, evidence: Evidence) -> Verdict:
    """Weigh the evidence for the best pose of a search, after its fine alignment."""
    log_odds, odds, overlap = evidence.log_odds(), evidence.odds, evidence.overlap
    log_odds["violations"] += log_odds.pop("mutual_violations")
    if alignment.degeneracy.num_degenerate and not _is_held_by_outline(alignment, overlap):
        return leaves_free("what overlaps", alignment.degeneracy)
    needed_detail = MIN_DETAIL_SHARE * min(max(AMPLE_OVERLAP - overlap, 0) / 0.2, 1)
    verdict = from_odds(
        (REQUIRED_ODDS / odds, min(log_odds, key=log_odds.__getitem__)),
        (min(ranking.score_ratio / TIE, 2.0) ** (2 * VETO_POWER), "ratio"),
        ((MIN_OVERLAP / overlap) ** VETO_POWER, "overlap"),
        ((needed_detail / max(evidence.detail_share, 1e-3)) ** (VETO_POWER / 2), "detail"),
    )
    # 2D scans have no features; their support is their overlap.
    cause = "overlap" if evidence.is_2d and verdict.reason == "support" else verdict.reason
    reason = REASONS[cause].format(
        support=evidence.terms.support,
        detail=evidence.detail_share,
        walls="two lines" if evidence.is_2d else "three planes",
        overlap=overlap,
        ratio=ranking.score_ratio,
        violations=100 * evidence.terms.violations,
    )
    return verdict._replace(reason=reason, probability=odds / (1 + odds))


def _is_held_by_outline(alignment: Alignment, overlap: float) -> bool:
    """Near the identity, the edges of the sensor's view line up whatever it shows."""
    pair = alignment.pair
    has_moved = pair.separation(alignment.pose, pair.centred(np.eye(4))) > 2
    return math.isfinite(alignment.degeneracy.leeway) and overlap >= OUTLINE_OVERLAP and has_moved


def validate_shapes(clouds: CloudPair) -> Verdict | None:
    """Return why no pose can be right, if one of the clouds slides on itself."""
    for name, cloud in (("target", clouds.target), ("source", clouds.source)):
        pair = CloudPair(cloud, cloud, motion=clouds.motion)
        fit = pair.measure(np.eye(4)[None])
        degeneracy = find_degeneracy(pair, fit)
        if degeneracy.num_degenerate:
            flat = np.linalg.eigvalsh(fit.hessians[0, :3, :3])[2] > FLAT_SHARE * fit.num_inliers[0]
            shape = (
                " is flat, like a floor, and"
                if flat and degeneracy.num_degenerate == 3
                else "'s shape"
            )
            return leaves_free(f"the {name}{shape}", degeneracy)
    return None


def leaves_free(subject: str, degeneracy: Degeneracy) -> Verdict:
    """Return the verdict that names the degenerate directions of `subject`."""
    directions = degeneracy.describe(degeneracy.num_degenerate)
    return degenerate(
        f"{subject} leaves {directions} free; include a surface that faces that way, "
        "or take that motion from another sensor"
    )
