"""Poses that the matches suggest, by each kind of pruning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.consensus.graph import compatibility_graph
from fracgm_ros.consensus.hypotheses import NUM_PROBES, first_distinct, pose_coordinates
from fracgm_ros.consensus.matches import MAX_RESIDUAL, Matches
from fracgm_ros.consensus.pruning import Hypotheses, prune
from fracgm_ros.geometry import Array
from fracgm_ros.settings import Settings


class Attempt(NamedTuple):
    """A graph of at most `rows` matches, with bounds times `tightness`, and its `seeds`."""

    rows: int
    seeds: int
    tightness: float


# From cheap to thorough. Bounds are often generous, and a tighter graph has fewer chance edges to
# hide a small clique among. The largest graph takes 50 MB.
ATTEMPTS = (
    Attempt(256, 96, 1.0),
    Attempt(1_000, 500, 1.0),
    Attempt(5_000, 1_000, 1.0),
    Attempt(5_000, 1_000, 0.3),
    Attempt(20_000, 2_000, 0.1),
)
# The maximum clique gets one graph, as large as its search can usually finish in a second.
EXACT_ATTEMPT = ATTEMPTS[2]
# The search ends when the best pose holds this many seeds: one as good would have been seeded too.
DECISIVE_SEEDS = 10
# Distinct poses of one attempt that are improved and compared on all rows.
POSES_PER_ATTEMPT = 6


class Proposals(NamedTuple):
    """The `best` 4x4 pose (None if there is none), the `others`, and the clique's status."""

    best: Array | None
    others: list[Array]
    clique_proven: bool | None = None


def propose_poses(matches: Matches, settings: Settings) -> Proposals:
    """Return the poses that ``settings.pruning`` finds in shuffled matches."""
    search = {"greedy": _greedy, "max_clique": _by_maximum_clique, "none": _unpruned}
    found = search[settings.pruning](matches, settings)
    if found.best is None:
        return found
    return found._replace(best=_prefer_precise_rows(matches, found.best, settings.c))


def _greedy(matches: Matches, settings: Settings) -> Proposals:
    found: list[tuple[float, Array]] = []
    for attempt in ATTEMPTS:
        for pose in _prune(matches, attempt, settings).greedy:
            found.append((matches.support(matches.residuals(pose), settings.c), pose))
        found.sort(key=lambda entry: -entry[0])
        seeds = matches.first(attempt.seeds)
        if found and np.count_nonzero(seeds.residuals(found[0][1]) <= 1) >= DECISIVE_SEEDS:
            break
    ranked = [pose for _, pose in found]
    return Proposals(ranked[0] if ranked else None, ranked[1:])


def _by_maximum_clique(matches: Matches, settings: Settings) -> Proposals:
    """The paper's way. The largest clique of a sample proves nothing about the other rows."""
    greedy, selected, proven = _prune(matches, EXACT_ATTEMPT, settings)
    return Proposals(selected, list(greedy), proven and len(matches) <= EXACT_ATTEMPT.rows)


def _unpruned(matches: Matches, settings: Settings) -> Proposals:
    """All rows are solved, however many; then those that do not fit, for a second-best pose."""
    best = matches.solve(settings).transform
    rest = matches.where(matches.residuals(best) > MAX_RESIDUAL)
    return Proposals(best, [rest.solve(settings.updated(method="rigid")).transform])


def _prune(matches: Matches, attempt: Attempt, settings: Settings) -> Hypotheses:
    """Prune a sample of the rows. Its best distinct greedy poses are improved on all rows."""
    sample = matches.first(attempt.rows).scaled(attempt.tightness)
    graph = compatibility_graph(sample.source, sample.target, sample.bound, settings.threads)
    found, probes = prune(sample, graph, attempt.seeds, settings), sample.first(NUM_PROBES)
    coordinates = pose_coordinates(found.greedy, probes.source, MAX_RESIDUAL * probes.bound)
    distinct = found.greedy[first_distinct(coordinates, POSES_PER_ATTEMPT)]
    return found._replace(greedy=np.array([matches.improve(T, settings.c) for T in distinct]))


def _prefer_precise_rows(matches: Matches, pose: Array, c: float) -> Array:
    """Let precise rows take over a pose that only loose rows fit, if that gains support.

    A pose that suits loose rows can be many bounds off the precise ones, which then have no
    weight. So it is fitted, by precision, to all rows within a distance that shrinks in steps.
    """
    precise, distance = pose, matches.bound.max()
    while distance > 2 * matches.bound.min():
        near = matches.where(matches.residuals(precise) <= np.maximum(distance / matches.bound, 1))
        precise, distance = near.least_squares(), distance / MAX_RESIDUAL
    if precise is pose:
        return pose
    poses = pose, matches.improve(precise, c)
    return max(poses, key=lambda T: matches.support(matches.residuals(T), c))
