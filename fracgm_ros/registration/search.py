"""The search for the pose, from coarse to fine, in rounds after each of which it may stop."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fracgm_ros.compute.threads import run_all
from fracgm_ros.consensus.graph import compatibility_graph
from fracgm_ros.consensus.hypotheses import clique_poses, first_distinct
from fracgm_ros.consensus.matches import OWN_MISFIT, Matches
from fracgm_ros.consensus.max_clique import maximum_clique
from fracgm_ros.features.matching import match
from fracgm_ros.geometry import Array
from fracgm_ros.registration.correspondence_search import solve
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.solver.arguments import make_rows
from fracgm_ros.validation.scoring import GLANCE, LOOK, Comparison, Evidence, joined


class Round(NamedTuple):
    """The size of one round. Rounds with equally many keypoints share their matches."""

    keypoints: int  # in the smaller cloud, about
    matches: int
    seeds: int  # cliques grown
    glanced: int  # distinct poses that are tried on a few samples
    finalists: int  # the best of those, which FracGM and the refinement then polish


ROUNDS = (
    Round(1100, 1500, 300, 24, 4),
    Round(1100, 3000, 1200, 200, 8),
    Round(4500, 5000, 1500, 200, 8),
    Round(12_000, 6000, 1500, 200, 8),
)
# Cells. Keypoints of two scans are not the same points: a right match is off by about one.
NOISE_BOUND = 1.25
# Share of the noise bound that counts in the graph. Both ends rarely err along their line.
GRAPH_SHARE = 0.45
# Shares of the best score at a glance: from the first a pose may still win, so FracGM solves it;
# from the second it may still be the nearest rival.
LEADING_SHARE, RIVAL_SHARE = 0.3, 0.05
# The level from which a guess is refined: it may be about eight voxels off.
GUESS_LEVEL = 6
# Most descriptor pairs that one round may compare: about a second's work.
MAX_COMPARISONS = 2e9
# Matches beyond this many prove little more: two scans from one spot share their ring pattern,
# and with it their descriptors, whatever they show.
AMPLE_SUPPORT = 150.0


def credit(support: float) -> float:
    """Return what so many agreeing matches count for: from 1 up to `AMPLE_SUPPORT`."""
    return (1 + support) / (1 + support / AMPLE_SUPPORT)


class Standing(NamedTuple):
    """The best pose so far, between the centred clouds, and its nearest competitor."""

    best: Evidence  # of one pose
    support: float  # matches that agree with it, on the level that has most
    merit: float  # ``score * sqrt(credit(support))``, by which poses are ranked
    rival_score: float  # the best score of a different pose, as a share of this one's
    rival_merit: float  # the same for merit


class Search:
    """The poses found between two clouds so far, and the `matches` of the latest round."""

    def __init__(self, comparison: Comparison, settings: Settings, watch: Stopwatch) -> None:
        self.comparison, self._settings, self._watch = comparison, settings, watch
        self.noise_bound = settings.noise_bound or NOISE_BOUND * comparison.voxel_size
        self.matches = Matches(np.empty((7, 0)))
        self.clique_proven: bool | None = None
        self._level, self._ranked = -1, np.empty((2, 0, 6))
        self._matches_by_level: dict[int, Matches] = {}
        self._finalists: list[Evidence] = []
        self._eligible: list[bool] = []

    def run(self, size: Round) -> bool:
        """Do one more round; return whether it could find anything new."""
        level = self._choose_level(size.keypoints)
        if level is None or (level == self._level and size.keypoints > ROUNDS[0].keypoints):
            return False
        if level != self._level:
            self._level, self._ranked = level, self._match(level)
        source, target = self._ranked[:, : size.matches]
        if len(source) < 3:
            return False
        coarsening = self.comparison.target.cell_size(level) - self.comparison.voxel_size
        bound = self.noise_bound + NOISE_BOUND * coarsening
        self.matches = Matches(make_rows(source[:, :3], target[:, :3], bound))
        self._matches_by_level[level] = self.matches

        with self._watch.stage("hypotheses"):
            graph, poses = self._hypotheses(source, target, bound, size)
        with self._watch.stage("verification"):
            found = self._best_at_a_glance(poses, size.finalists)
        with self._watch.stage("solver"):
            leading = found.score >= LEADING_SHARE * found.score.max(initial=0.0)
            solved = [*map(self._solve_near, found.poses[leading]), *found.poses[~leading]]
            chosen = self._solve_without_greedy_cliques(graph)
        # The paper's ways to prune yield one pose; greedy cliques then only give it rivals.
        coarsest = max(self._glance_level() - 2, 2)
        self._add_finalists(solved, coarsest, eligible=self._settings.pruning == "greedy")
        self._add_finalists(chosen, coarsest + 2, eligible=True)
        return True

    def consider_guess(self, T_target_source: Array) -> None:
        """Add a transform between the clouds' own frames to the finalists."""
        self._add_finalists([self.comparison.centred(T_target_source)], GUESS_LEVEL, eligible=True)

    def standing(self) -> Standing | None:
        """Rank the finalists; None if there are none."""
        if not any(self._eligible):
            return None
        found, levels = joined(self._finalists), self._matches_by_level.values()
        support = [max((m.support(m.misfit(T)) for m in levels), default=0) for T in found.poses]
        merit = found.score * np.sqrt([credit(each) for each in support])
        best = int(np.argmax(np.where(self._eligible, merit, -1)))
        places = self.comparison.places(found.poses)
        different = np.linalg.norm(places - places[best], axis=1) > 1
        shares = [
            values[different].max(initial=0.0) / values[best] if values[best] else 1.0
            for values in (found.score, merit)
        ]
        return Standing(found.take(slice(best, best + 1)), support[best], merit[best], *shares)

    def _add_finalists(self, poses: list[Array], level: int, eligible: bool) -> None:
        """Refine poses from an even `level` down to the finest, and keep them."""
        if poses:
            with self._watch.stage("verification"):
                found = self.comparison.weigh(np.array(poses), range(level, -1, -2), LOOK)
            self._finalists.append(found)
            self._eligible += [eligible] * len(poses)

    def _choose_level(self, keypoints: int) -> int | None:
        clouds = self.comparison.source, self.comparison.target
        with self._watch.stage("features"):
            level = min(clouds, key=lambda cloud: len(cloud.patches)).level_for(keypoints)
            pairs = len(clouds[0].thinned(level)) * len(clouds[1].thinned(level))
        return level if pairs <= MAX_COMPARISONS or self._level < 0 else None

    def _glance_level(self) -> int:
        """Return an even level whose surface reaches as far as the round's hypotheses err."""
        return max(2, (self._level - 1) // 2 * 2)

    def _match(self, level: int) -> Array:
        """Return the (2, M, 6) source and target patches of the matches, likeliest first."""
        pair, threads = self.comparison, self._settings.threads
        with self._watch.stage("features"):
            tasks = [partial(c.keypoints, level, pair.signed) for c in (pair.source, pair.target)]
            source, target = run_all(tasks, threads)
        with self._watch.stage("matching"):
            rows = match(source.descriptors, target.descriptors, ROUNDS[-1].matches, threads)
            return np.array([source.patches[rows[:, 0]], target.patches[rows[:, 1]]])

    def _hypotheses(
        self, source: Array, target: Array, bound: float, size: Round
    ) -> tuple[Array, Array]:
        """Return the matches' graph, and the distinct poses of its cliques, best first."""
        pair, threads = self.comparison, self._settings.threads
        ends, normals = (source[:, :3], target[:, :3]), (source[:, 3:], target[:, 3:])
        graph = compatibility_graph(*ends, GRAPH_SHARE * bound, threads, normals, pair.signed)
        seeds = np.arange(min(size.seeds, len(source)))
        poses, _ = clique_poses(graph, *ends, bound, seeds, threads)
        coarseness = max(1.0, pair.target.cell_size(self._level) / (2 * pair.voxel_size))
        return graph, poses[first_distinct(pair.places(poses) / coarseness, size.glanced)]

    def _best_at_a_glance(self, poses: Array, count: int) -> Evidence:
        """Return up to `count` distinct poses, best first, but none that is hopelessly behind."""
        found = self.comparison.weigh(poses, [self._glance_level()], GLANCE)
        found = found.take(np.argsort(-found.score, kind="stable"))
        found = found.take(first_distinct(self.comparison.places(found.poses), count))
        close = np.count_nonzero(found.score >= RIVAL_SHARE * found.score.max(initial=0.0))
        return found.take(slice(max(close, 2)))

    def _solve_near(self, pose: Array) -> Array:
        """Return FracGM's pose for the matches that have any weight under `pose`."""
        near = self.matches.where(self.matches.misfit(pose) < OWN_MISFIT)
        return solve(near, self._settings, pose) if len(near) >= 3 else pose

    def _solve_without_greedy_cliques(self, graph: Array) -> list[Array]:
        if self._settings.pruning == "none":
            return [solve(self.matches, self._settings)]
        if self._settings.pruning == "max_clique":
            members, self.clique_proven = maximum_clique(graph, self._settings.clique_time_limit)
            if len(members) >= 3:
                return [solve(Matches(self.matches.rows.take(members, axis=1)), self._settings)]
        return []
