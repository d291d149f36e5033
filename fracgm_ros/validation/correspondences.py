"""Whether matches prove a pose: beyond chance, off any one line, unique and not mirrored."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from fracgm_ros.cloud.cells import empty_table
from fracgm_ros.cloud.voxel_grid import group_by_cell
from fracgm_ros.consensus.matches import MAX_RESIDUAL, SAMPLE_ROWS, Matches
from fracgm_ros.geometry import Array
from fracgm_ros.validation.chance import Chance, Group
from fracgm_ros.validation.verdict import Verdict, degenerate, weakest

# Residuals, in noise bounds, between which a closer fit is stronger evidence.
RESIDUAL_LIMITS = (0.01, 1.0)
# Confidence is one half where wrong matches would give this many groups as good.
POSE_FALSE_ALARMS = 1e-3
# The same for the rows that fix the rotation about a line. Laxer: the pose is real by then.
ROTATION_FALSE_ALARMS = 1e-2
# And for a second-best pose, which is taken seriously sooner.
SECOND_BEST_FALSE_ALARMS = 1.0
# A pose has six unknowns, the coordinates of two rows. A rotation about a line has one.
POSE_ROWS, ROTATION_ROWS = 2.0, 1 / 3
# Confidence is one half where the second-best pose has this share of the support, and 0 at a tie.
SECOND_BEST_SHARE_AT_HALF = 0.75
# Neighbouring feature matches err together: the n matches of one cluster count as sqrt(n), and
# support from m clusters is uncertain by 1 / sqrt(m) of itself. A pose must lead by this many such
# deviations; a cluster is so many bounds wide.
MARGIN_DEVIATIONS, CLUSTER_WIDTH = 1.3, 5.0
# With fewer clusters than this the margin that is needed grows no further.
MIN_CLUSTERS = 6
# Confidence is one half where a mirrored pose has this many times the support. On a plane they tie.
MIRROR_RATIO_AT_HALF = 1.3
# Lines tried through pairs of inliers. One of them is right if most inliers lie on a line.
LINES = 8
# A point this many of the group's largest residuals from a line cannot fix the rotation about it.
LINE_WIDTH = 2.0


def validate_matches(matches: Matches, transform: Array, others: Sequence[Array]) -> Verdict:
    """Return the weakest of the four tests of `transform`; `others` are the other poses found."""
    residual = matches.residuals(transform)
    chance = Chance(matches, transform, RESIDUAL_LIMITS)
    group = chance.rarest_group(residual, POSE_ROWS)
    beyond_chance = Verdict(
        _confidence(group, POSE_FALSE_ALARMS) if group.log_false_alarms < 0 else 0.0,
        f"only {np.count_nonzero(residual <= 1)} of {len(matches)} distinct matches agree, as "
        "wrong ones could by chance; check that row i of source matches row i of target, and that "
        "noise_bound is near the error of a right match",
    )
    verdict = _not_collinear(matches, residual, chance, LINE_WIDTH * group.max_residual)
    if beyond_chance.confidence:
        tests = _ahead_of_second_best(matches, residual, others), _not_mirrored(matches, residual)
        verdict = weakest(verdict, *tests)
    verdict = weakest(beyond_chance, verdict)
    if beyond_chance.confidence < 0.5:
        # A chance group tends to fail the other tests too, whose advice would then mislead.
        return verdict._replace(reason=beyond_chance.reason)
    return verdict


def _not_collinear(matches: Matches, residual: Array, chance: Chance, width: float) -> Verdict:
    """Inliers off the line that holds most must be more than chance, to fix a rotation about it."""
    off_line = ~_on_one_line(matches, residual <= 1, width)
    group = chance.rarest_group(residual[off_line], ROTATION_ROWS)
    collinear = degenerate(
        "the matches that agree are collinear or coincident, which leaves a rotation free; add "
        "matches away from that line"
    )
    if group.log_false_alarms >= 0:
        return collinear
    return Verdict(_confidence(group, ROTATION_FALSE_ALARMS), collinear.reason)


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
        if matches.motion != "6dof":  # The only rotation is about z.
            along = offsets[:, 2] ** 2
        most = max(most, squared - along <= reach**2, key=np.count_nonzero)
    on_line = inliers.copy()
    on_line[inliers] = most
    return on_line


def _ahead_of_second_best(matches: Matches, residual: Array, others: Sequence[Array]) -> Verdict:
    """Compare a pose's support with the best that another finds among the remaining rows."""
    free = residual > MAX_RESIDUAL
    rest = matches.where(free)
    if len(rest) <= POSE_ROWS or not others:
        return Verdict(1.0, "no other pose fits the remaining matches")

    def elsewhere(pose: Array) -> Array:
        return np.where(free, matches.residuals(pose), np.inf)

    supports = [matches.support(elsewhere(pose)) for pose in others]
    second = others[int(np.argmax(supports))]
    second_residuals = rest.residuals(second)
    share = min(max(supports) / matches.support(residual), 1.0)
    # Wrong matches always give some second pose; one that is itself chance does not count.
    group = Chance(rest, second, RESIDUAL_LIMITS).rarest_group(second_residuals, POSE_ROWS)
    real = _confidence(group, SECOND_BEST_FALSE_ALARMS)
    own, clusters = _independent_support(matches, residual)
    second_best = max(_independent_support(matches, elsewhere(pose))[0] for pose in others)
    independent_share = min(second_best / own, 1.0)
    share_at_half = 1 - MARGIN_DEVIATIONS / math.sqrt(max(clusters, MIN_CLUSTERS))
    closeness = max(
        share ** math.log(0.5, SECOND_BEST_SHARE_AT_HALF),
        independent_share ** math.log(0.5, share_at_half),
    )
    return Verdict(
        1 - real * closeness,
        f"ambiguous: {np.count_nonzero(residual <= 1)} matches agree on one pose and "
        f"{np.count_nonzero(second_residuals <= 1)} on another; remove matches on moving or "
        "repeated structure, or raise noise_bound if right matches are further off than that",
    )


def _not_mirrored(matches: Matches, residual: Array) -> Verdict:
    """A rotation fits any one plane of a mirror image; see whether a reflection fits much more."""
    mirrored = Matches(np.vstack([-matches.rows[:3], matches.rows[3:]]))
    reflection = mirrored.improve(mirrored.where(residual <= 1).least_squares())
    ratio = max(mirrored.support(mirrored.residuals(reflection)) / matches.support(residual), 1.0)
    return Verdict(
        ratio ** math.log(0.5, MIRROR_RATIO_AT_HALF),
        "the target fits a mirror image of the source better than any rotation; check for a "
        "flipped axis, a swapped pair of axes or a left-handed frame",
    )


def _independent_support(matches: Matches, residual: Array) -> tuple[float, float]:
    """Return a pose's support with crowded matches discounted, and the number of its clusters."""
    near = residual < MAX_RESIDUAL
    fitting = matches.where(near)
    if not len(fitting):
        return 0.0, 0.0
    points = np.ascontiguousarray(fitting.source - fitting.source[0])
    per_length = 1 / (CLUSTER_WIDTH * np.median(fitting.first(SAMPLE_ROWS).bound))
    cluster, _ = group_by_cell(points, per_length, 0.0, *empty_table(len(points)))
    weights = np.bincount(cluster, matches.weights(residual))
    return float(np.sqrt(weights).sum()), float(np.minimum(weights, 1).sum())
