"""Whether matches prove a pose: beyond chance, off any one line, unrivalled and not mirrored."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fracgm_ros.consensus.matches import OWN_MISFIT, Matches
from fracgm_ros.geometry import Array
from fracgm_ros.validation.chance import Chance, Group

# Misfits, in noise bounds, between which a closer fit is stronger evidence.
MISFIT_LIMITS = (0.01, 1.0)
# Confidence is one half where wrong matches would give this many groups as good.
POSE_FALSE_ALARMS = 1e-3
# The same for the rows that fix the turn about a line. Laxer: the pose is known to be real by then.
TURN_FALSE_ALARMS = 1e-2
# And for a rival, which gets the benefit of the doubt.
RIVAL_FALSE_ALARMS = 1.0
# A pose has six unknowns, the coordinates of two rows. A turn about a line has one.
POSE_ROWS, TURN_ROWS = 2.0, 1 / 3
# Confidence is one half where a rival has this share of the support, and falls to 0 at a tie.
RIVAL_SHARE_AT_HALF = 0.75
# Neighbouring feature matches err together, so support from m patches is uncertain by 1 / sqrt(m)
# of itself. A pose must lead by this many such deviations; a patch is OWN_MISFIT bounds wide.
LEAD_DEVIATIONS = 1.5
# With fewer patches than this the lead that is needed grows no further.
MIN_PATCHES = 6
# Inliers among which patches are counted; only the first few dozen patches matter.
PATCH_SAMPLE = 256
# Confidence is one half where a mirrored pose has this many times the support. On a plane they tie.
MIRROR_LEAD_AT_HALF = 1.3
# Lines tried through pairs of inliers. One of them is right if most inliers lie on a line.
LINES = 8
# A point this many of the group's largest residuals from a line cannot fix the turn about it.
LINE_WIDTH = 2.0


class Verdict(NamedTuple):
    """A `confidence` from 0 to 1, and the `doubt` that limits it, with what to try next."""

    confidence: float
    doubt: str


def judge(matches: Matches, transform: Array, rivals: Sequence[Array]) -> Verdict:
    """Return the weakest of the four tests of `transform`; `rivals` are other poses found."""
    misfit = matches.misfit(transform)
    chance = Chance(matches, transform, MISFIT_LIMITS)
    group = chance.rarest_group(misfit, POSE_ROWS)
    beyond_chance = Verdict(
        _confidence(group, POSE_FALSE_ALARMS),
        f"only {np.count_nonzero(misfit <= 1)} of {len(matches)} distinct matches agree, as wrong "
        "ones could by chance; check that row i of source matches row i of target, and that "
        "noise_bound is near the error of a right match",
    )
    if group.log_false_alarms >= 0:
        return beyond_chance._replace(confidence=0.0)

    on_line = _on_one_line(matches, misfit <= 1, LINE_WIDTH * group.misfit)
    off_line = Verdict(
        _confidence(chance.rarest_group(misfit[~on_line], TURN_ROWS), TURN_FALSE_ALARMS),
        "degenerate: the matches that agree are collinear or coincident, which leaves a rotation "
        "free; add matches away from that line",
    )
    unrivalled = _ahead_of_rivals(matches, misfit, rivals)
    weakest = min(beyond_chance, off_line, unrivalled, _not_mirrored(matches, misfit))
    if beyond_chance.confidence < 0.5:
        # A chance group tends to fail the other tests too, whose advice would then mislead.
        return weakest._replace(doubt=beyond_chance.doubt)
    return weakest


def _confidence(group: Group, false_alarms_at_half: float) -> float:
    return float(expit(math.log(false_alarms_at_half) - group.log_false_alarms))


def _on_one_line(matches: Matches, inliers: Array, width: float) -> Array:
    """Return which rows are inliers within `width` noise bounds of the line that holds most."""
    points, reach = matches.source[inliers], width * matches.bound[inliers]
    most = np.zeros(len(points), bool)
    # A line's second point is far, for a steady direction; the very farthest may be a stray.
    rank = 3 * (len(points) - 1) // 4
    for anchor in points[:LINES]:
        offsets = points - anchor
        squared = np.einsum("ni,ni->n", offsets, offsets)
        far = np.argpartition(squared, rank)[rank]
        along = np.einsum("ni,i->n", offsets, offsets[far]) ** 2 / (squared[far] or 1.0)
        most = max(most, squared - along <= reach**2, key=np.count_nonzero)
    on_line = inliers.copy()
    on_line[inliers] = most
    return on_line


def _ahead_of_rivals(matches: Matches, misfit: Array, rivals: Sequence[Array]) -> Verdict:
    """Compare a pose's support with the best that another finds among the remaining rows."""
    free = misfit > OWN_MISFIT
    others = matches.where(free)
    if len(others) <= POSE_ROWS or not rivals:
        return Verdict(1.0, "no other pose fits the remaining matches")
    supports = [matches.support(np.where(free, matches.misfit(pose), np.inf)) for pose in rivals]
    rival = rivals[int(np.argmax(supports))]
    rival_misfit = others.misfit(rival)
    share = min(max(supports) / matches.support(misfit), 1.0)
    # Wrong matches always give some rival; one that is itself chance raises no doubt.
    group = Chance(others, rival, MISFIT_LIMITS).rarest_group(rival_misfit, POSE_ROWS)
    real = _confidence(group, RIVAL_FALSE_ALARMS)
    patches = max(_count_patches(matches.where(misfit <= 1)), MIN_PATCHES)
    share_at_half = min(RIVAL_SHARE_AT_HALF, 1 - LEAD_DEVIATIONS / math.sqrt(patches))
    return Verdict(
        1 - real * share ** math.log(0.5, share_at_half),
        f"ambiguous: {np.count_nonzero(misfit <= 1)} matches agree on one pose and "
        f"{np.count_nonzero(rival_misfit <= 1)} on another; remove matches on moving or repeated "
        "structure, or raise noise_bound if right matches are further off than that",
    )


def _not_mirrored(matches: Matches, misfit: Array) -> Verdict:
    """A rotation fits any one plane of a mirror image; see whether a reflection fits much more."""
    mirrored = Matches(np.vstack([-matches.rows[:3], matches.rows[3:]]))
    reflection = mirrored.polish(mirrored.where(misfit <= 1).least_squares())
    lead = max(mirrored.support(mirrored.misfit(reflection)) / matches.support(misfit), 1.0)
    return Verdict(
        lead ** math.log(0.5, MIRROR_LEAD_AT_HALF),
        "the target fits a mirror image of the source better than any rotation; check for a "
        "flipped axis, a swapped pair of axes or a left-handed frame",
    )


def _count_patches(inliers: Matches) -> int:
    sample = inliers.first(PATCH_SAMPLE)
    cells = (sample.source - sample.source[0]) // (OWN_MISFIT * np.median(sample.bound))
    return len(set(map(tuple, cells.tolist())))
