"""The search for the pose between two clouds, in rounds after each of which it may stop."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fracgm_ros.compute.threads import run_all
from fracgm_ros.consensus.graph import compatibility_graph
from fracgm_ros.consensus.hypotheses import first_distinct
from fracgm_ros.consensus.matches import RANKING_ITERATIONS, RANKING_TOLERANCE, Matches
from fracgm_ros.consensus.pruning import Hypotheses, prune
from fracgm_ros.features.keypoints import keypoints_of
from fracgm_ros.features.matching import match
from fracgm_ros.geometry import Array
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.registration.window import Window
from fracgm_ros.settings import Settings
from fracgm_ros.solver.arguments import make_rows
from fracgm_ros.validation.look_alikes import look_alikes
from fracgm_ros.validation.ranking import Ranking, rank_poses
from fracgm_ros.validation.scoring import COARSE, FINE, ScoredPoses, joined, verify


class Round(NamedTuple):
    """The size of one round. Rounds with equally many keypoints share their matches."""

    keypoints: int  # in the smaller cloud, about
    matches: int
    seeds: int  # cliques grown
    hypotheses: int  # distinct poses that get the coarse verification
    finalists: int  # the best of those, which get the fine verification


ROUNDS = (
    Round(1100, 1500, 300, 24, 4),
    Round(1100, 2500, 1500, 250, 8),
    Round(4500, 5000, 1500, 200, 8),
    Round(12_000, 5000, 1500, 120, 6),
)
# Keypoints up to this level are a quarter of the surfels or more. On 3DLoMatch, finer ones then
# find about one pose in a hundred more, and double the time of a hard pair.
FINE_ENOUGH_LEVEL = 2
# A cloud with this many times the other's surfels is a map or a cluttered scene.
PART_FACTOR = 4
# Cells. Keypoints of two scans are not the same points: a right match is off by about one.
NOISE_BOUND = 1.25
# Share of the noise bound that counts in the graph. Both ends rarely err along their line.
GRAPH_SHARE = 0.45
# Shares of the best coarse score: from the first a pose may still win, so FracGM solves its
# matches; from the second it may still be second best.
LEADING_SHARE, SECOND_BEST_SHARE = 0.3, 0.05
# The level from which a guess is aligned: it may be about eight voxels off.
GUESS_LEVEL = 6
# Look-alikes of the best pose that get the fine verification.
LOOK_ALIKE_FINALISTS = 2
# Most descriptor pairs that one round may compare: about a second's work.
MAX_COMPARISONS = 2e9


class Search:
    """The poses found between two clouds so far, and the `matches` of the latest round."""

    def __init__(
        self, pair: CloudPair, settings: Settings, watch: Stopwatch, window: Window | None = None
    ) -> None:
        self.pair, self._settings, self._watch, self._window = pair, settings, watch, window
        self.noise_bound = settings.noise_bound or NOISE_BOUND * pair.voxel_size
        self.matches = Matches(np.empty((7, 0)))
        # ICP follows each solve of matches, and needs it no closer than ranking does.
        self._rough_settings = replace(
            settings,
            max_iterations=min(settings.max_iterations, RANKING_ITERATIONS),
            tolerance=max(settings.tolerance, RANKING_TOLERANCE),
        )
        self.clique_proven: bool | None = None
        self._level, self._matched_surfels = -1, np.empty((2, 0, 6))
        self._matches_by_level: dict[int, Matches] = {}
        self._finalists: list[ScoredPoses] = []
        self._eligible: list[bool] = []
        self._compared: list[Array] = []  # poses whose look-alikes are among the finalists

    def run(self, size: Round) -> bool:
        """Do one more round; return whether it could find anything new. Raises OutOfTimeError."""
        if size.keypoints > ROUNDS[0].keypoints and not self._needs_finer_keypoints():
            return False
        level = self._choose_level(size.keypoints)
        if level is None or (level == self._level and size.keypoints > ROUNDS[0].keypoints):
            return False
        if level != self._level:
            self._level, self._matched_surfels = level, self._match(level)
        if self._matched_surfels.shape[1] < 3:
            return False
        source, target = self._matched_surfels[:, : size.matches]
        with self._watch.stage("hypotheses", work=len(source) ** 2):
            hypotheses = self._propose(source, target, size)
        with self._watch.stage("verification", work=len(hypotheses.greedy)):
            found = self._verify_coarsely(hypotheses.greedy, size.finalists)
        with self._watch.stage("solver"):
            leading = found.score >= LEADING_SHARE * found.score.max(initial=0.0)
            solved = [*map(self._solve_matches_near, found.poses[leading]), *found.poses[~leading]]
        coarsest = max(self._coarse_level() - 2, 2)
        self._add_finalists(solved, coarsest, eligible=self._settings.pruning == "greedy")
        if hypotheses.selected is not None:
            self._add_finalists([hypotheses.selected], coarsest + 2, eligible=True)
        return True

    def add_guess(self, T_target_source: Array, level: int = GUESS_LEVEL) -> None:
        """Add a transform between the clouds' own frames to the finalists."""
        self._add_finalists([self.pair.centred(T_target_source)], level, eligible=True)

    def adopt(self, other: Search) -> bool:
        """Take the matches and best poses of the same clouds, seen from other viewpoints.

        Returns whether there were any.
        """
        self.matches, self._matches_by_level = other.matches, dict(other._matches_by_level)
        self._compared, self.clique_proven = list(other._compared), other.clique_proven
        poses = [*map(self.pair.centred, other.best_transforms(ROUNDS[-1].finalists))]
        self._add_finalists(poses, 0, eligible=self._settings.pruning == "greedy")
        return any(self._eligible)

    def add_look_alikes(self, pose: Array) -> bool:
        """Look for a second solution on purpose: along repeats of a 4x4 pose, and by symmetry.

        Returns whether the pose was new.
        """
        if any(self.pair.separation(pose, other) <= 1 for other in self._compared):
            return False
        self._compared.append(pose)
        with self._watch.stage("verification"):
            found = verify(self.pair, look_alikes(self.pair, pose), [4, 2], COARSE)
            own = self.pair.coordinates(pose[None])
            distances = np.linalg.norm(self.pair.coordinates(found.poses) - own, axis=1)
            found = found.take(np.flatnonzero(distances > 1))
            best = np.argsort(-found.score, kind="stable")[:LOOK_ALIKE_FINALISTS]
        self._add_finalists(list(found.poses[best]), 2, self._settings.pruning == "greedy")
        return True

    def best_transforms(self, count: int) -> Array:
        """Return up to `count` distinct (H, 4, 4) ``T_target_source`` found so far, by score."""
        if not self._finalists:
            return np.empty((0, 4, 4))
        found = joined(self._finalists)
        poses = found.poses[np.argsort(-found.score, kind="stable")]
        return self.pair.uncentred(poses[first_distinct(self.pair.coordinates(poses), count)])

    def ranking(self) -> Ranking | None:
        """Rank the finalists; None if there are none."""
        if not any(self._eligible):
            return None
        matches = self._matches_by_level.values()
        return rank_poses(self.pair, joined(self._finalists), self._eligible, matches)

    def _add_finalists(self, poses: list[Array], level: int, eligible: bool) -> None:
        """Verify poses from an even `level` down to the finest, and keep them."""
        if poses:
            with self._watch.stage("verification"):
                found = verify(self.pair, np.array(poses), range(level, -1, -2), FINE)
            self._finalists.append(found.take(self._within_window(found.poses)))
            self._eligible += [eligible] * len(self._finalists[-1].poses)

    def _within_window(self, poses: Array) -> Array:
        if self._window is None:
            return np.ones(len(poses), bool)
        return self._window.holds(self.pair.uncentred(poses))

    def _needs_finer_keypoints(self) -> bool:
        """Return whether the first keypoints are too coarse, or too few amid a larger cloud."""
        smaller, larger = sorted((self.pair.source, self.pair.target), key=lambda c: len(c.surfels))
        is_part = len(larger.surfels) > PART_FACTOR * len(smaller.surfels)
        return is_part or smaller.level_for(ROUNDS[0].keypoints) > FINE_ENOUGH_LEVEL

    def _choose_level(self, keypoints: int) -> int | None:
        clouds = self.pair.source, self.pair.target
        with self._watch.stage("features"):
            level = min(clouds, key=lambda cloud: len(cloud.surfels)).level_for(keypoints)
            pairs = len(clouds[0].downsampled(level)) * len(clouds[1].downsampled(level))
        return level if pairs <= MAX_COMPARISONS or self._level < 0 else None

    def _coarse_level(self) -> int:
        """Return an even level whose association reaches as far as the round's hypotheses err."""
        return max(2, (self._level - 1) // 2 * 2)

    def _match(self, level: int) -> Array:
        """Return the (2, M, 6) source and target surfels of the matches, likeliest first."""
        pair, threads = self.pair, self._settings.threads
        clouds = pair.source, pair.target
        counts = [len(cloud.downsampled(level)) for cloud in clouds]
        self._watch.require("matching", math.prod(counts))  # or the descriptors would be in vain
        with self._watch.stage("features", work=sum(counts)):
            tasks = [partial(keypoints_of, cloud, level, pair.signed) for cloud in clouds]
            source, target = run_all(tasks, threads)
        with self._watch.stage("matching", work=math.prod(counts)):
            rows = match(source.descriptors, target.descriptors, ROUNDS[-1].matches, threads)
            return np.array([source.surfels[rows[:, 0]], target.surfels[rows[:, 1]]])

    def _propose(self, source: Array, target: Array, size: Round) -> Hypotheses:
        """Prune matched (M, 6) surfels; return their distinct poses, best first."""
        pair, cell_size = self.pair, self.pair.target.cell_size(self._level)
        bound = self.noise_bound + NOISE_BOUND * (cell_size - pair.voxel_size)
        # Between the centred clouds, a planar motion has a z.
        motion = "6dof" if pair.motion == "6dof" else "4dof"
        ends, normals = (source[:, :3], target[:, :3]), (source[:, 3:], target[:, 3:])
        self.matches = self._matches_by_level[self._level] = Matches(
            make_rows(*ends, bound), motion
        )
        graph = compatibility_graph(*ends, GRAPH_SHARE * bound, pair.threads, normals, pair.signed)
        found = prune(self.matches, graph, size.seeds, self._settings, self._watch.remaining)
        self.clique_proven = found.clique_proven
        coordinates = pair.coordinates(found.greedy) / max(1.0, cell_size / (2 * pair.voxel_size))
        found = found._replace(greedy=pair.in_model(found.greedy))
        return found._replace(greedy=found.greedy[first_distinct(coordinates, size.hypotheses)])

    def _verify_coarsely(self, poses: Array, count: int) -> ScoredPoses:
        """Return up to `count` distinct poses, best first, but none that is hopelessly behind."""
        found = verify(self.pair, poses, [self._coarse_level()], COARSE)
        found = found.take(self._within_window(found.poses))
        found = found.take(np.argsort(-found.score, kind="stable"))
        found = found.take(first_distinct(self.pair.coordinates(found.poses), count))
        close = np.count_nonzero(found.score >= SECOND_BEST_SHARE * found.score.max(initial=0.0))
        return found.take(slice(max(close, 2)))

    def _solve_matches_near(self, pose: Array) -> Array:
        solution = self.matches.solve_near(pose, self._rough_settings)
        return pose if solution is None else solution.transform
