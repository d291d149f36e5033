"""Loop closure: which earlier submaps a key frame is matched against, and which matches count."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracgm_ros.geometry import Array, adjoint, invert
from fracgm_ros.mapping.conflicts import count_conflicts
from fracgm_ros.mapping.graph import Column, Constraint, KeyFrameGraph
from fracgm_ros.mapping.key_frames import KeyFrame
from fracgm_ros.mapping.matching import UNSOLVED, SubmapMatch
from fracgm_ros.mapping.submaps import BLOCK, Submaps
from fracgm_ros.tracking.candidate import DISTINCT
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import GATE, difference
from fracgm_ros.validation.tracked import MANY_CROSSING

# Key frames that a loop spans at least. Odometry's own map holds the nearer ones.
LEAST_SPAN = 3 * BLOCK
# Two views overlap if they are within their usual range of each other. They may seem farther apart
# by this many standard deviations of the drift.
DRIFT_SIGMAS = 3.0
# Voxels: the standard deviation between two key frames under which a loop would add nothing.
KNOWN = 0.3
# Submaps whose covariance is worked out for a key frame. It is aligned to one at most.
CONSIDERED = 4
# Key frames from one global search to the next.
SEARCH_INTERVAL = 8
# The squared Mahalanobis distance from the graph within which a loop can be true. Drift has heavy
# tails, so this is wider than a prediction's gate.
LOOP_GATE = 2 * GATE
# The least log odds of a match by its fit alone, and the least share of the scan on the submap.
LEAST_LOG_ODDS, LEAST_OVERLAP = 0.0, 0.25
# The log likelihood by which a place must beat all others if it lies far from the prediction. What
# repeats itself in one submap may well do so outside it too.
LEAST_LEAD = 2.0
# Key frames that must fit before a loop that was in doubt counts, and that may fail meanwhile.
CONFIRMATIONS, MOST_MISSES = 5, 4
# Conflicts that a true loop may add, between passes that no loop has joined yet.
NEW_CONFLICTS = 2


@dataclass
class Trial:
    """Matches of successive key frames that agree with each other, but are not in the graph yet."""

    edges: list[Constraint]
    drift: Array  # 6x6 covariance of odometry since the last of them
    misses: int = 0


class LoopCloser:
    """Takes key frames in order, and keeps their `graph`."""

    def __init__(self, first: KeyFrame, is_planar: bool) -> None:
        self.graph, self.frames = KeyFrameGraph(is_planar), [first]
        self._submaps = Submaps(self.frames)
        self._trial: Trial | None = None
        self._centres, self._failures = Column(3), Column()
        self._note(first)
        self._last_search = -SEARCH_INTERVAL

    def add(self, frame: KeyFrame, step: Array, covariance: Array, view: ScanView | None) -> None:
        """Add a key frame at a 4x4 `step` from the last; with its `view`, look for a loop too."""
        number, covariance = len(self.frames), covariance + frame.least_covariance()
        self.frames.append(frame)
        self.graph.add(Constraint(number - 1, number, step, covariance), frame.lengths)
        self._note(frame)
        if self._trial is not None:
            jacobian = adjoint(invert(step))
            self._trial.drift = jacobian @ self._trial.drift @ jacobian.T + covariance
        if view is None:
            return
        if self._trial is not None:
            self._continue(self._trial, view)
            return
        candidate = next(self._candidates(), None)
        if candidate is not None and not self._close(view, *candidate):
            self._failures.rows[candidate[0] // BLOCK] += 1

    def _note(self, frame: KeyFrame) -> None:
        self._centres.append(frame.points.mean(axis=0))
        self._failures.rows[:] *= 1 - 1 / BLOCK
        if len(self.frames) > BLOCK * len(self._failures.rows):
            self._failures.append(0.0)

    def _distances(self, pose: Array) -> Array:
        """Return how far each key frame's view is from the last one's, if that is at a 4x4 `pose`.

        It is the mean of the distances between the sensors and between what they see.
        """
        poses, centres, frames = self.graph.poses, self._centres.rows, self.frames
        apart = poses[:, :3, 3] - pose[:3, 3]
        seen = apart + np.einsum("nij,nj->ni", poses[:, :3, :3], centres)
        seen -= pose[:3, :3] @ centres[-1]
        distances: Array = (np.linalg.norm(apart, axis=1) + np.linalg.norm(seen, axis=1)) / 2
        for number in range(max(len(frames) - LEAST_SPAN, 0), len(frames)):
            if frames[number].track == frames[-1].track:
                distances[number] = np.inf
        return distances

    def _candidates(self) -> Iterator[tuple[int, Array]]:
        """Yield key frames that the last may overlap, each with the 6x6 covariance between them.

        Those come first that are near, that the graph ties loosely to it, and have not failed.
        """
        frame, graph = self.frames[-1], self.graph
        distances, (variances, stops) = self._distances(graph.poses[-1]), graph.paths_to_last()
        blocks = np.append(distances, np.full(-len(distances) % BLOCK, np.inf)).reshape(-1, BLOCK)
        nearest = BLOCK * np.arange(len(blocks)) + blocks.argmin(axis=1)
        distances, deviations = distances[nearest], np.sqrt(variances[nearest])
        is_open = np.isfinite(distances) & (deviations > KNOWN * frame.voxel_size)
        nearest, distances, deviations = nearest[is_open], distances[is_open], deviations[is_open]
        # No rotation on a path has a longer lever, in usual ranges, than the map is wide.
        lever = 1 + np.linalg.norm(np.ptp(graph.poses[:, :3, 3], axis=0)) / frame.radius
        reach = frame.radius
        costs = 2 * distances / (reach + deviations) - np.log(deviations)
        costs += self._failures.rows[is_open]
        for index in np.argsort(costs)[:CONSIDERED]:
            if distances[index] > reach + DRIFT_SIGMAS * deviations[index] * lever:
                continue
            drift = graph.covariance_from(int(nearest[index]), stops)
            if distances[index] < reach + DRIFT_SIGMAS * math.sqrt(drift[:3, :3].trace()):
                yield int(nearest[index]), drift

    def _close(self, view: ScanView, earlier: int, drift: Array) -> bool:
        """Match the last key frame where the graph expects it; return whether it fits there."""
        match, last = self._match(view, earlier, self.graph.poses[-1], drift), len(self.frames) - 1
        is_vague = match.spread > DISTINCT
        needs_search = match.shift > DISTINCT if _fits(match) else is_vague
        if needs_search and last < self._last_search + SEARCH_INTERVAL:
            return False
        if needs_search:
            frame, self._last_search = self.frames[-1], last
            latest = self._submaps.of(max(last - BLOCK, 0), last + 1, frame.track)
            match.search_for(latest.seen_from(frame.pose), self.frames[earlier].pose)
        if (is_vague or needs_search) and _fits(match):
            match.slide()
        if not _fits(match):
            return False
        is_jump, edge = match.shift > DISTINCT, self._edge(earlier, match)
        if is_jump and match.lead < LEAST_LEAD:
            return False
        if is_vague or is_jump:
            self._trial = Trial([edge], edge.covariance)
        else:
            self._take([edge], view)
        return True

    def _continue(self, trial: Trial, view: ScanView) -> None:
        """Match the last key frame where the trial expects it: a look-alike soon stops fitting."""
        poses, latest = self.graph.poses, trial.edges[-1]
        pose = poses[latest.earlier] @ latest.transform @ invert(poses[latest.later]) @ poses[-1]
        distances = self._distances(pose)
        first = max(latest.earlier - 2 * BLOCK, 0)
        earlier = first + int(distances[first : latest.earlier + 2 * BLOCK].argmin())
        match = self._match(view, earlier, pose, trial.drift)
        if _fits(match):
            trial.edges.append(self._edge(earlier, match))
            trial.drift = trial.edges[-1].covariance
        else:
            trial.misses += 1
        if trial.misses > MOST_MISSES or match.best.fit.agreement.crossing > MANY_CROSSING:
            self._failures.rows[earlier // BLOCK] += 1
            self._trial = None
        elif len(trial.edges) >= CONFIRMATIONS:
            self._trial = None
            if self._bends_the_map(trial.edges, view):
                self._failures.rows[earlier // BLOCK] += 1
            else:
                self._take(trial.edges, view)

    def _bends_the_map(self, edges: list[Constraint], view: ScanView) -> bool:
        """Return whether more key frames would conflict with these loops than without them."""
        if self._misfit(edges[-1], view) < DISTINCT:
            return False
        before, after = (
            count_conflicts(self.frames, poses, edges[0].earlier, LEAST_SPAN)
            for poses in (self.graph.poses, self.graph.poses_with(edges))
        )
        return after > before + NEW_CONFLICTS

    def _misfit(self, edge: Constraint, view: ScanView) -> float:
        """Return the voxels by which the graph's poses miss a loop."""
        expected = invert(self.graph.poses[edge.earlier]) @ self.graph.poses[edge.later]
        return view.displacement(difference(edge.transform, expected)) / self.frames[-1].voxel_size

    def _match(self, view: ScanView, earlier: int, pose: Array, covariance: Array) -> SubmapMatch:
        """`pose` is the last key frame's 4x4 pose in the graph."""
        in_track = self.frames[earlier].pose @ invert(self.graph.poses[earlier]) @ pose
        return SubmapMatch(view, self._submaps.around(earlier), in_track, covariance)

    def _edge(self, earlier: int, match: SubmapMatch) -> Constraint:
        frame, fit = self.frames[-1], match.best.fit
        # Along a direction that the fit leaves free, the loop is as uncertain as the view is wide.
        floor = np.diag((frame.lengths / frame.radius) ** 2)
        covariance = np.linalg.inv(fit.information + floor) + frame.least_covariance()
        transform = invert(self.frames[earlier].pose) @ fit.pose
        return Constraint(earlier, len(self.frames) - 1, transform, covariance)

    def _take(self, edges: list[Constraint], view: ScanView) -> None:
        """Add loops. The graph is solved only once they move it enough to spoil a prediction."""
        for edge in edges:
            self.graph.add(edge, self.frames[-1].lengths)
        if self._misfit(edges[-1], view) > UNSOLVED:
            self.graph.update()


def _fits(match: SubmapMatch) -> bool:
    """Return whether a match is accepted, good by its own evidence, and allowed by the graph."""
    best = match.best
    return (
        match.accepted
        and best.log_odds > LEAST_LOG_ODDS
        and best.fit.agreement.overlap > LEAST_OVERLAP
        and best.fit.surprise < LOOP_GATE
    )
