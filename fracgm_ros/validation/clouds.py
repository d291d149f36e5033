"""Whether the evidence proves a pose that the search found, and if not, what is missing."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.degeneracy import Degeneracy, find_degeneracy
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.validation.ranking import AMPLE_SUPPORT, Ranking, saturated
from fracgm_ros.validation.verdict import Verdict, degenerate, from_odds

# Five kinds of evidence multiply into the odds that a pose is right. Each is a ratio to the value
# here, at which it speaks neither for the pose nor against it.
EVEN_SUPPORT = 25.0  # matches that agree
EVEN_STRENGTH = 15.0  # surfels that constrain the weakest direction
EVEN_OVERLAP = 0.2  # share of the smaller cloud
EVEN_RATIO = 0.18  # the second-best pose's combined score, over the best one's
EVEN_VIOLATIONS = 0.025  # free-space violations per inlier
# Strength beyond this many surfels adds little: large clouds have it by chance.
AMPLE_STRENGTH = 100.0
# No second-best pose, or no violation, proves only so much; the latter doubles for each viewpoint
# that is unknown.
RATIO_FLOOR, VIOLATION_FLOOR = 0.03, 0.01
# Two faults veto a pose however strong the rest is: a second-best pose with this share of its
# score, and so many violations per inlier. Their odds against it rise with this power.
TIE, CONTRADICTION, VETO_POWER = 0.75, 0.17, 8
# A cloud is called flat when this share of it faces one way.
FLAT_SHARE = 0.9

REASONS = {
    "support": "too few features match: {support:.0f} agree with the best pose; try scans that "
    "overlap more, or a voxel_size that resolves their distinct shapes",
    "strength": "weakly constrained: only {strength:.0f} points constrain {weakest}; include a "
    "surface that faces that way, or try a smaller voxel_size",
    "overlap": "too little overlap: {overlap:.0%} of the smaller cloud fits; try scans that were "
    "taken closer together",
    "ratio": "ambiguous: the second-best pose fits {ratio:.0%} as well; include something that "
    "does not repeat, or try scans that overlap more",
    "violations": "contradicted: for every 100 points that fit, {violations:.0f} lie in the other "
    "scan's free space; check that both show the same place, and that each sensor is at its "
    "cloud's origin",
}


def validate_pose(alignment: Alignment, ranking: Ranking) -> Verdict:
    """Weigh the evidence for the best pose of a search, after its fine alignment."""
    pair, degeneracy = alignment.pair, alignment.degeneracy
    if degeneracy.num_degenerate:
        return leaves_free("what overlaps", degeneracy)
    inliers = ranking.best.num_inliers[0] + 1
    violations = ranking.best.num_violations[0] / inliers
    floor = VIOLATION_FLOOR * 2 ** (2 - pair.num_viewpoints)
    ratios = {
        "support": saturated(ranking.support, AMPLE_SUPPORT) / EVEN_SUPPORT,
        "strength": saturated(degeneracy.strength[0], AMPLE_STRENGTH) / EVEN_STRENGTH,
        "overlap": inliers / pair.smaller_size / EVEN_OVERLAP,
        "ratio": EVEN_RATIO / (ranking.combined_ratio + RATIO_FLOOR),
        "violations": EVEN_VIOLATIONS / (violations + floor),
    }
    verdict = from_odds(
        (1 / math.prod(ratios.values()), min(ratios, key=ratios.__getitem__)),
        (min(ranking.score_ratio / TIE, 10.0) ** VETO_POWER, "ratio"),
        ((violations / CONTRADICTION) ** VETO_POWER, "violations"),
    )
    reason = REASONS[verdict.reason].format(
        support=ranking.support,
        strength=degeneracy.strength[0],
        weakest=degeneracy.describe(1) if verdict.reason == "strength" else "",
        overlap=min(inliers / pair.smaller_size, 1.0),
        ratio=ranking.score_ratio,
        violations=100 * violations,
    )
    return verdict._replace(reason=reason)


def validate_shapes(source: Pyramid, target: Pyramid) -> Verdict | None:
    """Return why no pose can be right, if one of the clouds slides on itself."""
    for name, cloud in (("target", target), ("source", source)):
        pair = CloudPair(cloud, cloud)
        fit = pair.measure(np.eye(4)[None])
        degeneracy = find_degeneracy(pair, fit)
        if degeneracy.num_degenerate:
            flat = np.linalg.eigvalsh(fit.hessians[0, :3, :3])[2] > FLAT_SHARE * fit.num_inliers[0]
            shape = (
                " is flat, like a floor or a 2D scanner's cloud, and"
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
