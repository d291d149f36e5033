"""Grows a pose graph from its spanning tree, the loops that chance explains least first.

Drift makes a true loop look false, and lets false ones pass. So each round solves the graph with
FracGM, tests every loop against the graph without it, and takes in those that fit better than a
false loop would by chance. They stiffen the graph, which sharpens the next round's tests.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from fracgm_ros.geometry import Array
from fracgm_ros.solver import pose_groups as se
from fracgm_ros.solver.graph_estimator import Edges, GraphEstimator
from fracgm_ros.solver.loop_evidence import DRAWS, LoopEvidence, Tail, runs_of, share_by_chance

# The share of true edges whose chi-square exceeds the inlier bound.
SIGNIFICANCE = 1e-3
# Inlier bounds of squared distance from the rest of the graph at which a loop or run cannot be
# true, and c² of the cost. Real errors have heavy tails: this allows twice the deviation.
LIMIT = 4.0
# False discovery rates: under which a loop is taken in at once; under which it is taken in when
# no better one is left; and over which it leaves again.
SURE, LIKELY, DOUBTFUL = 0.01, 0.03, 0.2
# Odds against a loop, by its distance alone, over which it is no longer tried or kept.
MAX_ODDS = 10.0
# Loops that a false one matches by chance more often than this are ambiguous. A round takes in
# one of their runs, and more up to this share of the runs that are accepted.
AMBIGUOUS_CHANCE, AMBIGUOUS_SHARE = 1e-3, 0.1
# Loops are of one kind, and so false equally often, if the lengths of their runs and the numbers
# of poses that they span are within about these factors.
LENGTH_RATIO, SPAN_RATIO = 3, 8
# Accepted loops from which on their median shows whether the information is overstated.
MIN_LOOPS_FOR_SCALE = 10
# While this share of the loops left out still fits, the graph is loose rather than finished, and
# the best run goes in on trial; but no more often than this.
LOOSE_SHARE, MAX_TRIALS = 0.1, 12
# Times that a loop may be taken in, and rounds. Both only end a cycle.
MAX_TRIES, MAX_ROUNDS = 3, 100
# What a step may still gain, in average edges' costs: in a round, and at the end.
ROUND_TOLERANCE, FINAL_TOLERANCE = 1.0, 1e-8
# Most least-squares steps that close new loops. With false ones among them, it converges slowly.
CLOSING_STEPS = 10
# Random pairs of poses that show how far a false loop of some span would be off.
RANDOM_PAIRS = 200


class _Figures(NamedTuple):
    """One round's figures for each loop."""

    distance: Array  # squared Mahalanobis distance from the graph without it
    chance: Array  # that a false loop comes as near
    spread: Array  # (L, d) variance of the error of a false loop of its span


class LoopSelection:
    """Decides which edges are inliers. The `tree` edges, which span the graph, always take part."""

    def __init__(self, edges: Edges, trusted: Array, tree: Array, accepted: Array) -> None:
        """Take (E,) masks. The loops that are `accepted` start inside the graph."""
        self._edges, self._trusted, self._fixed = edges, trusted, trusted | tree
        self._loops = np.flatnonzero(~self._fixed)
        self._inside = accepted[self._loops]
        self._tries = np.zeros(len(self._loops), int)
        self._trials = 0
        self._runs = runs_of(edges.ends[self._loops])
        self._lengths = np.bincount(self._runs)[self._runs]
        self._spans = _magnitude(np.ptp(edges.ends[self._loops], axis=1), SPAN_RATIO)
        self._size = edges.roots.shape[1]
        self._bound = float(chdtri(self._size, SIGNIFICANCE))
        self._random = np.random.default_rng(0)
        # Every round has the same draws, so that no loop goes in and out by their luck.
        self._noise = self._random.standard_normal((len(trusted), self._size, DRAWS), np.float32)

    def solve(self, poses: Array) -> tuple[Array, Array, bool]:
        """Return the inliers' least-squares poses, the (E,) inliers, and whether it converged."""
        closed = np.zeros_like(self._inside)
        for _ in range(MAX_ROUNDS):
            used = self._fixed.copy()
            used[self._loops] = self._inside
            estimator, robust = GraphEstimator(self._edges.take(used), poses), ~self._fixed[used]
            # Drift leaves a new loop far outside the bound, where its weight would be nil.
            if (self._inside & ~closed).any():
                plain = np.zeros_like(robust)
                estimator.iterate(plain, self._bound, ROUND_TOLERANCE, CLOSING_STEPS)
            estimator.iterate(robust, LIMIT * self._bound, ROUND_TOLERANCE)
            poses, closed = estimator.poses, self._inside
            if is_settled := not (len(self._loops) and self._revise(estimator, used)):
                break
        outliers = ~self._trusted[used] & (estimator.squared_residuals() > self._bound)
        converged = estimator.iterate(outliers, self._bound, FINAL_TOLERANCE)
        used[used] = ~outliers
        return estimator.poses, used, converged and is_settled

    def _revise(self, estimator: GraphEstimator, used: Array) -> bool:
        """Take loops in and out, by the first of these rules that moves any; return if one did."""
        inside = self._inside
        members = np.flatnonzero(~self._fixed[used])
        evidence = LoopEvidence(estimator, self._noise[used])
        distance, chance, spread = self._test(estimator.poses, evidence, members)
        bound = self._rescaled_bound(distance[inside])
        is_false = ~inside & (distance > bound)
        is_possible = distance <= LIMIT * bound
        # Each run counts once, or a true one just beyond the bound would look like a crowd.
        nearest = np.full(self._runs.max() + 1, np.inf)
        np.minimum.at(nearest, self._runs[is_false], distance[is_false])
        tail = Tail.fit(distance[inside], nearest[np.isfinite(nearest)], bound)
        odds = tail.odds(distance)
        # A run counts for as many loops as it has that fit.
        support = np.bincount(self._runs, is_possible & (inside | (odds < MAX_ODDS)))[self._runs]
        share = share_by_chance(chance, self._kinds(support), is_possible)
        false_loops = self._rivals(is_false, support)
        rate, risk = share * false_loops, share * (false_loops + 0.5)

        # 1. What the graph contradicts leaves, and what chance cannot explain enters.
        leave, doubtful = np.zeros_like(inside), inside & (rate > DOUBTFUL)
        if len(members):
            false_runs, by_chance = self._test_runs(evidence, members, spread, is_false, tail)
            doubtful[inside] |= by_chance
            # The grossest faults leave first: they make the true loops around them look false.
            is_outlier = estimator.squared_residuals()[members] > bound
            faults = is_outlier, false_runs, (~is_possible | (odds > MAX_ODDS))[inside]
            leave[inside] = next((fault for fault in faults if fault.any()), False)
        is_open = ~inside & is_possible & (self._tries < MAX_TRIES)
        is_open &= (self._tries == 0) | ((odds < SURE) & ~is_false)
        # While the graph is loose, any loop that is left out may be false.
        enter = is_open & (odds < 1) & (share * self._rivals(~inside, support) < SURE)
        if not inside.any() and (enter & ~is_false).any():
            enter &= ~is_false  # No tail shows yet that true loops exceed the bound.
        if self._move(enter, leave):
            return True

        # 2. The likeliest enter. Drift may be of another scale than the noise that set the odds.
        is_loose = (chance > AMBIGUOUS_CHANCE) & ((odds < MAX_ODDS) | (false_loops == 0))
        is_open &= ~is_false & ((odds < 1) | is_loose)
        if self._move(self._best_of(is_open & (rate < LIKELY), risk, chance), leave):
            return True

        # 3. What nothing has confirmed leaves; or one run enters, for the others to confirm.
        is_open &= self._tries == 0
        is_finished = is_open.sum() <= LOOSE_SHARE * (~inside).sum() or self._trials == MAX_TRIALS
        if doubtful.any() or is_finished:
            return self._move(enter, doubtful)
        self._trials += 1
        best = self._runs[is_open][risk[is_open].argmin()]
        return self._move(is_open & (self._runs == best), leave)

    def _move(self, enter: Array, leave: Array) -> bool:
        self._tries += enter
        self._inside = (self._inside | enter) & ~leave
        return bool(enter.any() or leave.any())

    def _test(self, poses: Array, evidence: LoopEvidence, members: Array) -> _Figures:
        inside, count = self._inside, len(self._loops)
        candidates = self._edges.take(self._loops[~inside])
        errors = candidates.errors(poses)
        spread = self._spread(poses)
        distance, chance = np.empty(count), np.empty(count)
        if len(errors):
            found = evidence.of_candidates(candidates, errors)
            distance[~inside], chance[~inside] = found.distance, found.chance(spread[~inside])
        if len(members):
            found = evidence.of_members(members, np.arange(len(members)))
            distance[inside], chance[inside] = found.distance, found.chance(spread[inside])
        return _Figures(distance, chance, spread)

    def _spread(self, poses: Array) -> Array:
        """Return how far off each loop would be, if it took two random places for one."""
        spread = np.empty((len(self._loops), self._size))
        for span in np.unique(self._spans):
            least, most = SPAN_RATIO**span, min(SPAN_RATIO ** (span + 1), len(poses))
            apart = self._random.integers(least, most, RANDOM_PAIRS)
            first = self._random.integers(len(poses) - apart)
            errors = se.log(se.inverse(poses[first]) @ poses[first + apart])
            spread[self._spans == span] = np.median(errors**2, axis=0) / chdtri(1, 0.5)
        return spread

    def _rescaled_bound(self, distances: Array) -> float:
        """Widen the inlier bound if the accepted loops show more noise than they state."""
        if len(distances) >= MIN_LOOPS_FOR_SCALE:
            scale = max(1.0, float(np.median(distances) / chdtri(self._size, 0.5)))
            self._bound = scale * float(chdtri(self._size, SIGNIFICANCE))
        return self._bound

    def _test_runs(
        self, evidence: LoopEvidence, members: Array, spread: Array, is_false: Array, tail: Tail
    ) -> tuple[Array, Array]:
        """Return which accepted loops are in a false run, and which in one that chance explains.

        Runs are tested as a whole, since the loops of a false one vouch for each other.
        """
        inside = np.flatnonzero(self._inside)
        runs = runs_of(self._edges.ends[self._loops[inside]])
        firsts = inside[np.unique(runs, return_index=True)[1]]
        found = evidence.of_members(members, runs)
        # The loops of a run share some of their error, which adds up over a long one.
        distance = found.distance / np.sqrt(np.bincount(runs))
        is_possible = distance <= LIMIT * self._bound
        lengths, support = np.bincount(runs), np.zeros(len(self._loops))
        support[inside] = lengths[runs]
        kinds, false_loops = self._kinds(support), self._rivals(is_false, support)[firsts]
        share = share_by_chance(found.chance(spread[firsts]), kinds[firsts], is_possible)
        # How much rarer this kind of run is among false loops than among accepted ones.
        prior = np.minimum(false_loops / np.bincount(kinds[inside])[kinds[firsts]], 1.0)
        is_atypical = (prior * tail.odds(distance) > MAX_ODDS) & (lengths > 1)
        return (~is_possible | is_atypical)[runs], (share * false_loops / lengths > DOUBTFUL)[runs]

    def _kinds(self, support: Array) -> Array:
        """Return a number for each loop, shared by those of like span and `support`."""
        kinds: Array = _magnitude(support, LENGTH_RATIO) * (self._spans.max() + 1) + self._spans
        return kinds

    def _rivals(self, counted: Array, support: Array) -> Array:
        """Count, for each loop, those of like span in runs that could give it its `support`."""
        lengths = _magnitude(self._lengths, LENGTH_RATIO)
        table = np.zeros((self._spans.max() + 1, lengths.max() + 1))
        np.add.at(table, (self._spans[counted], lengths[counted]), 1)
        at_least = np.cumsum(table[:, ::-1], axis=1)[:, ::-1]
        rivals: Array = at_least[self._spans, _magnitude(support, LENGTH_RATIO)]
        return rivals

    def _best_of(self, is_open: Array, risk: Array, chance: Array) -> Array:
        """Return the open loops that are not ambiguous, and those of the least risky runs."""
        ranked = self._runs[is_open][np.argsort(risk[is_open], kind="stable")]
        firsts = np.sort(np.unique(ranked, return_index=True)[1])
        accepted = len(np.unique(self._runs[self._inside]))
        best = ranked[firsts[: 1 + int(AMBIGUOUS_SHARE * accepted)]]
        chosen: Array = is_open & (chance < AMBIGUOUS_CHANCE)
        for run in best:  # False loops can lie beside a true run. Its better half holds fewer.
            own = is_open & (self._runs == run)
            chosen |= own & (chance <= np.median(chance[own]))
        return chosen


def _magnitude(counts: Array, ratio: int) -> Array:
    """Return the whole part of the logarithm of each count, to the base `ratio`."""
    magnitudes: Array = (np.log(counts + 0.5) / np.log(ratio)).astype(int)
    return magnitudes
