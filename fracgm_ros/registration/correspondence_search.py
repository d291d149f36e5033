"""Poses that the matches suggest, by each kind of pruning."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.consensus.graph import compatibility_graph
from fracgm_ros.consensus.hypotheses import clique_poses, first_distinct
from fracgm_ros.consensus.matches import OWN_MISFIT, Matches
from fracgm_ros.consensus.max_clique import maximum_clique
from fracgm_ros.geometry import Array
from fracgm_ros.settings import Settings
from fracgm_ros.solver.arguments import Options
from fracgm_ros.solver.methods import solve_rows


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
EXACT_ATTEMPT = Attempt(5_000, 1_000, 1.0)
# The search ends when the best pose holds this many seeds: one as good would have been seeded too.
DECISIVE_SEEDS = 10
# Distinct poses of one attempt that are polished and compared on all rows.
POSES_PER_ATTEMPT = 6
# Source points at which two poses are compared.
PROBES = 8
# The reach shrinks by this factor per step when a pose is handed from loose rows to precise ones.
SHARPEN_FACTOR = 3.0


class Candidates(NamedTuple):
    """The `best` 4x4 pose (None if there is none), its `rivals`, and the clique's status."""

    best: Array | None
    rivals: list[Array]
    clique_proven: bool | None = None


def find_poses(matches: Matches, settings: Settings) -> Candidates:
    """Return the poses that ``settings.pruning`` finds in shuffled matches."""
    search = {"greedy": _greedy, "max_clique": _by_maximum_clique, "none": _unpruned}
    found = search[settings.pruning](matches, settings)
    return found if found.best is None else found._replace(best=_sharpen(matches, found.best))


def solve(matches: Matches, settings: Settings, initial: Array | None = None) -> Array:
    """Return the 4x4 pose that FracGM, as `settings` configure it, finds for all `matches`."""
    options = Options(settings.c, settings.max_iterations, settings.tolerance)
    return solve_rows(matches.rows, options, initial, settings.method).transform


def _greedy(matches: Matches, settings: Settings) -> Candidates:
    found: list[tuple[float, Array]] = []
    for attempt in ATTEMPTS:
        sample = matches.first(attempt.rows).scaled(attempt.tightness)
        poses = _grow_poses(sample, _graph(sample, settings), attempt.seeds, settings)
        polished = [matches.polish(pose) for pose in poses]
        found += [(matches.support(matches.misfit(pose)), pose) for pose in polished]
        found.sort(key=lambda entry: -entry[0])
        seeds = matches.first(attempt.seeds)
        if found and np.count_nonzero(seeds.misfit(found[0][1]) <= 1) >= DECISIVE_SEEDS:
            break
    ranked = [pose for _, pose in found]
    return Candidates(ranked[0] if ranked else None, ranked[1:])


def _by_maximum_clique(matches: Matches, settings: Settings) -> Candidates:
    """The paper's way. Greedy cliques of the same graph serve only as rivals, for the verdict."""
    sample = matches.first(EXACT_ATTEMPT.rows)
    graph = _graph(sample, settings)
    members, proven = maximum_clique(graph, settings.clique_time_limit)
    poses = _grow_poses(sample, graph, EXACT_ATTEMPT.seeds, settings)
    rivals = [matches.polish(pose) for pose in poses]
    clique = Matches(sample.rows.take(members, axis=1))
    best = solve(clique, settings) if len(clique) >= 3 else None
    # The largest clique of a sample proves nothing about the rest.
    return Candidates(best, rivals, proven and len(sample) == len(matches))


def _unpruned(matches: Matches, settings: Settings) -> Candidates:
    best = solve(matches, settings)
    others = matches.where(matches.misfit(best) > OWN_MISFIT)
    return Candidates(best, [solve(others, settings.updated(method="rigid"))])


def _graph(sample: Matches, settings: Settings) -> Array:
    return compatibility_graph(sample.source, sample.target, sample.bound, settings.threads)


def _grow_poses(sample: Matches, graph: Array, seeds: int, settings: Settings) -> Array:
    """Return the best distinct poses of the cliques that grow from the first `seeds` rows."""
    first = np.arange(min(seeds, len(sample)))
    poses, _ = clique_poses(
        graph, sample.source, sample.target, sample.bound, first, settings.threads
    )
    probes = sample.first(PROBES)
    moved = np.einsum("hij,pj->hpi", poses[:, :3, :3], probes.source) + poses[:, None, :3, 3]
    # Two poses are one if they put the probes within OWN_MISFIT bounds, as a root mean square.
    places = moved / (OWN_MISFIT * math.sqrt(len(probes)) * probes.bound[:, None])
    flat = np.ascontiguousarray(places.reshape(len(poses), 3 * len(probes)))
    distinct: Array = poses[first_distinct(flat, POSES_PER_ATTEMPT)]
    return distinct


def _sharpen(matches: Matches, pose: Array) -> Array:
    """Let precise rows take over a pose that only loose rows fit, if that gains support.

    A pose that suits loose rows can be many bounds off the precise ones, which then have no
    weight. So it is fitted, by precision, to all rows within a reach that shrinks in steps.
    """
    sharper, reach = pose, matches.bound.max()
    while reach > 2 * matches.bound.min():
        near = matches.where(matches.misfit(sharper) <= np.maximum(reach / matches.bound, 1))
        sharper, reach = near.least_squares(), reach / SHARPEN_FACTOR
    if sharper is pose:
        return pose
    return max(pose, matches.polish(sharper), key=lambda T: matches.support(matches.misfit(T)))
