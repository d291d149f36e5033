"""The pruning step, for feature matches and given correspondences alike: matches in, poses out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.consensus.hypotheses import clique_poses
from fracgm_ros.consensus.matches import Matches
from fracgm_ros.consensus.max_clique import maximum_clique
from fracgm_ros.geometry import Array
from fracgm_ros.settings import Settings


class Hypotheses(NamedTuple):
    """The poses that matches suggest.

    Attributes:
        greedy: (H, 4, 4) poses of greedy cliques, best first. With another ``pruning`` they can
            only be second best.
        selected: FracGM's 4x4 pose for the maximum clique, or for all matches; None for greedy
            pruning, and for a clique of fewer than three.
        clique_proven: whether the search for the maximum clique finished; None if there was none.
    """

    greedy: Array
    selected: Array | None = None
    clique_proven: bool | None = None


def prune(
    matches: Matches, graph: Array, num_seeds: int, settings: Settings, seconds: float = math.inf
) -> Hypotheses:
    """Select inliers in the compatibility `graph` as ``settings.pruning`` says, and solve them.

    Greedy cliques grow from the first `num_seeds` matches. The search for the maximum clique ends
    after ``clique_time_limit`` or `seconds`, whichever is less.
    """
    seeds = np.arange(min(num_seeds, len(matches)))
    ends = matches.source, matches.target
    greedy, _ = clique_poses(graph, *ends, matches.bound, seeds, settings.threads)
    if settings.pruning == "none":
        return Hypotheses(greedy, matches.solve(settings).transform)
    if settings.pruning == "max_clique":
        members, proven = maximum_clique(graph, min(settings.clique_time_limit, seconds))
        clique = Matches(matches.rows.take(members, axis=1), matches.motion)
        selected = clique.solve(settings).transform if len(clique) >= 3 else None
        return Hypotheses(greedy, selected, proven)
    return Hypotheses(greedy)
