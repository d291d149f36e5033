"""Whether the evidence proves a pose, and if not, what is missing."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.icp.association import Fit
from fracgm_ros.icp.degeneracy import Freedom, find_freedom, name_free_motions
from fracgm_ros.icp.fine import MEASURE_SCALE, SAMPLES, polish
from fracgm_ros.registration.search import Standing, credit
from fracgm_ros.validation.scoring import Comparison

# Five kinds of evidence multiply into the odds that a pose is right. Each is a ratio to the value
# here, at which it speaks neither for the pose nor against it.
EVEN_SUPPORT = 25.0  # matches that agree
EVEN_GRIP = 15.0  # patches that hold the loosest direction
EVEN_OVERLAP = 0.2  # share of the smaller cloud
EVEN_RIVAL = 0.18  # the best different pose's merit, as a share
EVEN_SEEN_THROUGH = 0.025  # patches in empty space, for each that fits
# Grip beyond this many patches adds little: large clouds have it by chance.
AMPLE_GRIP = 100.0
# No rival, or nothing seen through, proves only so much; the second, by how many of the two
# viewpoints are known.
RIVAL_FLOOR, SEEN_THROUGH_FLOOR = 0.03, (0.04, 0.02, 0.01)
# Two faults veto a pose however strong the rest is: a rival with this share of its score, and
# this much in empty space. Their odds against it rise with this power.
TIE, CONTRADICTION, VETO_POWER = 0.75, 0.17, 8
# A cloud laid on itself repeats its own noise, of which a slide removes half.
OWN_FREE_SHARE = 0.3
# A cloud is called flat when this share of it faces one way.
FLAT_SHARE = 0.9

_DOUBTS = {
    "support": "too few features match: {support:.0f} agree with the best pose; try scans that "
    "overlap more, or a voxel_size that resolves their distinct shapes",
    "grip": "weakly constrained: only {grip:.0f} patches hold {loosest}; include a surface that "
    "faces that way, or try a smaller voxel_size",
    "overlap": "too little overlap: {overlap:.0%} of the smaller cloud fits; try scans that were "
    "taken closer together",
    "rival": "ambiguous: a different pose fits {rival:.0%} as well; include something that does "
    "not repeat, or try scans that overlap more",
    "seen through": "contradicted: for every 100 patches that fit, {seen_through:.0f} lie in space "
    "that the other scan saw through; check that both show the same place, and that each "
    "sensor is at its cloud's origin",
}


class Verdict(NamedTuple):
    """A refined pose, how firmly it is held, and the `confidence` that `doubt` limits."""

    fit: Fit
    freedom: Freedom
    overlap: float
    lead: float  # its merit over its rival's share: ranks poses that are not accepted
    confidence: float
    doubt: str


def judge(pair: Comparison, standing: Standing) -> Verdict:
    """Refine the best pose one last time and weigh the evidence for it."""
    solid = Comparison(pair.source, pair.target, threads=1, solid=True)
    fit = polish(solid, standing.best.poses)
    freedom = find_freedom(
        solid, solid.fit(fit.poses, 0, SAMPLES, [MEASURE_SCALE]), SAMPLES, MEASURE_SCALE
    )
    overlap = min(float(standing.best.fitting[0]) / pair.smaller, 1.0)
    lead = standing.merit / (standing.rival_merit + RIVAL_FLOOR)
    if freedom.free:
        return Verdict(fit, freedom, overlap, lead, 0.0, _free_doubt("what overlaps", freedom))

    fitting, grip = standing.best.fitting[0] + 1, freedom.grip[0] + 1
    seen_through = standing.best.seen_through[0] / fitting
    ratios = {
        "support": credit(standing.support) / EVEN_SUPPORT,
        "grip": grip / (1 + grip / AMPLE_GRIP) / EVEN_GRIP,
        "overlap": fitting / pair.smaller / EVEN_OVERLAP,
        "rival": EVEN_RIVAL / (standing.rival_merit + RIVAL_FLOOR),
        "seen through": EVEN_SEEN_THROUGH / (seen_through + SEEN_THROUGH_FLOOR[pair.views]),
    }
    faults = [
        (1 / math.prod(ratios.values()), min(ratios, key=ratios.__getitem__)),
        (min(standing.rival_score / TIE, 10.0) ** VETO_POWER, "rival"),
        ((seen_through / CONTRADICTION) ** VETO_POWER, "seen through"),
    ]
    doubt = _DOUBTS[max(faults)[1]].format(
        support=standing.support,
        grip=freedom.grip[0],
        loosest=name_free_motions(freedom._replace(free=1)),
        overlap=overlap,
        rival=standing.rival_score,
        seen_through=100 * seen_through,
    )
    confidence = float(1 / (1 + sum(odds for odds, _ in faults)))
    return Verdict(fit, freedom, overlap, lead, confidence, doubt)


def judge_shapes(source: Pyramid, target: Pyramid) -> str | None:
    """Return why no pose can be right, if one of the clouds slides on itself."""
    for name, cloud in (("target", target), ("source", source)):
        pair = Comparison(cloud, cloud, threads=1, solid=True)
        fit = pair.fit(np.eye(4)[None], 0, SAMPLES, [MEASURE_SCALE])
        freedom = find_freedom(pair, fit, SAMPLES, MEASURE_SCALE, OWN_FREE_SHARE)
        if freedom.free:
            flat = np.linalg.eigvalsh(fit.information[0, :3, :3])[2] > FLAT_SHARE * fit.fitting[0]
            shape = (
                " is flat, like a floor or a 2D scanner's cloud, and"
                if flat and freedom.free == 3
                else "'s shape"
            )
            return _free_doubt(f"the {name}{shape}", freedom)
    return None


def _free_doubt(subject: str, freedom: Freedom) -> str:
    return (
        f"degenerate: {subject} leaves {name_free_motions(freedom)} free; include a surface that "
        "faces that way, or take that motion from another sensor"
    )
