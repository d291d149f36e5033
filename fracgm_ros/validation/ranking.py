"""The best of the verified poses, and how close the second-best pose comes to it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros.consensus.matches import MAX_RESIDUAL, Matches
from fracgm_ros.geometry import Array
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.validation.scoring import ScoredPoses

# Matches beyond this many prove little more: two scans from one spot share their ring pattern,
# and with it their descriptors, whatever they show.
AMPLE_SUPPORT = 150.0


class Ranking(NamedTuple):
    """The best pose. Poses are ranked by ``combined = score * sqrt(support)``."""

    best: ScoredPoses  # of one pose
    support: float  # matches that agree with it, on the level that has most
    unmoved_support: float  # of those, the ones that the identity explains as well
    combined: float
    score_ratio: float  # the best score of a different pose, over this one's
    combined_ratio: float  # the same for the combined score


def saturated(count: float, ample: float) -> float:
    """Return what a count is worth: from 1, nearly in proportion, up to `ample`."""
    return (1 + count) / (1 + count / ample)


def rank_poses(
    pair: CloudPair, found: ScoredPoses, eligible: Sequence[bool], matches: Collection[Matches]
) -> Ranking:
    """Rank poses. Those that are not `eligible` can only be second best."""
    support = np.max([np.zeros(len(found.poses)), *(m.supports(found.poses) for m in matches)], 0)
    combined = found.score * np.sqrt([saturated(each, AMPLE_SUPPORT) for each in support])
    best = int(np.argmax(np.where(eligible, combined, -1)))
    coordinates = pair.coordinates(found.poses)
    different = np.linalg.norm(coordinates - coordinates[best], axis=1) > 1
    ratios = [
        values[different].max(initial=0.0) / values[best] if values[best] else 1.0
        for values in (found.score, combined)
    ]
    unmoved = max((_unmoved_support(pair, m, found.poses[best]) for m in matches), default=0)
    winner = found.take(slice(best, best + 1))
    return Ranking(winner, support[best], min(unmoved, support[best]), combined[best], *ratios)


def _unmoved_support(pair: CloudPair, matches: Matches, pose: Array) -> float:
    unmoved = matches.residuals(pair.centred(np.eye(4))) < MAX_RESIDUAL
    return matches.support(np.where(unmoved, matches.residuals(pose), np.inf))
