"""Whether the evidence proves a pose that the search found, and if not, what is missing."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.degeneracy import Degeneracy, find_degeneracy
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.validation.evidence import Evidence
from fracgm_ros.validation.verdict import Verdict, degenerate, from_odds
from fracgm_ros.validation.weights import Model

# The odds for a pose at which its confidence is one half. A wrong pose costs more than none.
REQUIRED_ODDS = 8.0
# Two faults veto a pose however strong the rest is: a second-best pose with this share of its
# score, and less than this overlap. The odds against it rise with this power.
TIE, MIN_OVERLAP, VETO_POWER = 0.9, 0.07, 8
# An outline holds a pose only from this overlap on. Under it, the outline may be the rim of a
# narrow shared view, as between two lidars that are turned apart.
OUTLINE_OVERLAP = 0.25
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


def validate_pose(alignment: Alignment, evidence: Evidence) -> Verdict:
    """Return the verdict on the best pose of a search, after its fine alignment."""
    if alignment.degeneracy.num_degenerate and not _is_held_by_outline(alignment, evidence.overlap):
        return leaves_free("what overlaps", alignment.degeneracy)
    return weigh(evidence, evidence.model)


def weigh(evidence: Evidence, model: Model) -> Verdict:
    """Return the verdict on a pose that leaves no direction free."""
    terms, overlap = evidence.terms, evidence.overlap
    added = model.log_odds(terms)
    odds = math.exp(sum(added))
    causes = {
        # 2D scans have no features; their support is their overlap.
        "overlap" if evidence.is_2d else "support": added.support,
        "detail": added.detail + added.extent + added.corner,
        "ratio": added.ratio,
        "violations": added.violations + added.violation_count,
    }
    if not evidence.violations:  # Without a viewpoint, nothing contradicts.
        del causes["violations"]
    verdict = from_odds(
        (REQUIRED_ODDS / odds, min(causes, key=causes.__getitem__)),
        (min(evidence.score_ratio / TIE, 2.0) ** (2 * VETO_POWER), "ratio"),
        ((MIN_OVERLAP / overlap) ** VETO_POWER, "overlap"),
    )
    reason = REASONS[verdict.reason].format(
        support=terms.support,
        detail=evidence.detail / evidence.inliers,
        walls="two lines" if evidence.is_2d else "three planes",
        overlap=overlap,
        ratio=evidence.score_ratio,
        violations=100 * max(evidence.violations, default=0.0),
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
