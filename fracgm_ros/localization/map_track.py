"""The sensor's pose in a saved map: a few hypotheses, which odometry moves and each scan weighs."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, adjoint, invert, rotated
from fracgm_ros.localization.places import NearbyMap, Places
from fracgm_ros.localization.slides import try_slides
from fracgm_ros.odometry.step import TrackedScan
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.alignment import FINE_REACH
from fracgm_ros.tracking.belief import ScanBelief
from fracgm_ros.tracking.candidate import BASIN, WELL_PREDICTED, log_prior
from fracgm_ros.tracking.match import ScanMatch, spread_of
from fracgm_ros.tracking.motion import Prediction, Source
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import DRIFT, MOTION, POSE, TWIST, State, difference
from fracgm_ros.validation.tracked import MANY_CROSSING, SAVED_MAP

# Voxels: the standard deviation of the map's own surfaces, which no number of scans averages out.
MAP_ERROR = 0.25
# Voxels: the standard deviation by which odometry's map and this one disagree about one step.
STEP_ERROR = 0.1
# The log weight that a step gains by fitting the last few scans.
ODOMETRY_CREDIT = 0.7
# The hypotheses that are kept at most.
MOST_HYPOTHESES = 4
# The least weight of one, as a share of the best one's.
LEAST_SHARE = 0.005


class Hypothesis(NamedTuple):
    """A state, and the log of its weight; the likeliest has 0."""

    state: State
    log_weight: float = 0.0


class MapTrack:
    """The `hypotheses` in a saved map, likeliest first.

    Attributes:
        belief: the likeliest at the latest scan, with a covariance that covers the others.
        contradictions: scans that have seen through the map since it last explained one.
    """

    def __init__(self, places: Places, pose: Array, covariance: Array) -> None:
        """Begin at a 4x4 `pose`, with a covariance in ROS's order."""
        state = State.at_rest(0.0, pose, {POSE.start: rotated(covariance, invert(pose))})
        self._map, self.hypotheses = NearbyMap(places), [Hypothesis(state)]
        self._recent_likelihood = -math.inf
        self.belief, self.contradictions = ScanBelief(state, 0.0, None), 0
        self._earlier: State | None = None  # odometry's, at the last scan
        self._view: ScanView | None = None  # the latest usable one

    def follow(self, scan: TrackedScan, settings: Settings, watch: Stopwatch) -> ScanMatch | None:
        """Move as odometry has, and weigh its view. Without a view, or a map here, return None."""
        view, match, stepped = scan.belief.view, None, self._predict(scan)
        self.hypotheses = [
            Hypothesis(p.state, h.log_weight) for p, h in zip(stepped, self.hypotheses, strict=True)
        ]
        if view is not None and self._map.move_to(stepped[0].state.pose, view):
            match = self._match(stepped, scan, view, watch)
            self._update(match)
        self._earlier, self._view = scan.belief.state, view or self._view
        self.belief = self._belief(scan.belief, settings)
        return match

    def _predict(self, scan: TrackedScan) -> list[Prediction]:
        """Return the hypotheses, moved by odometry's step."""
        now, view, predicted, doubt = scan.belief.state, scan.belief.view, scan.prediction, 0.0
        if self._earlier and predicted and view and scan.is_corrected:
            # Odometry's step is exact if it is right, but no likelier right than it was expected.
            error = difference(now.pose, predicted.state.pose)
            prior = log_prior(predicted, view, error, np.eye(6))
            doubt = min(prior - WELL_PREDICTED + ODOMETRY_CREDIT, 0.0)
        step, noise = self._step_to(now, scan)
        return [_moved(state, step, noise, weight + doubt) for state, weight in self.hypotheses]

    def _step_to(self, after: State, scan: TrackedScan) -> tuple[Array, Array]:
        """Return odometry's 4x4 step to a state of a scan, and its noise: what the covariance
        changes by. Summed, that holds the errors that steps share too, such as a wrong speed's."""
        before, view = self._earlier or replace(after, pose=scan.belief.pose), scan.belief.view
        if self._earlier and scan.prediction and scan.prediction.origin.time == before.time:
            before = scan.prediction.origin  # It may have been deskewed anew.
        step, noise = invert(before.pose) @ after.pose, np.zeros((MOTION.stop, MOTION.stop))
        jacobian = adjoint(invert(step))
        change = after.pose_covariance() - jacobian @ before.pose_covariance() @ jacobian.T
        variances, directions = np.linalg.eigh(change)
        noise[POSE, POSE] = directions * np.abs(variances) @ directions.T
        if view is not None:
            noise[POSE, POSE] += np.diag((STEP_ERROR * self._map.voxel_size / view.lengths) ** 2)
            noise[POSE, POSE] *= np.outer(view.axes, view.axes)
        return step, noise

    def _match(
        self, stepped: list[Prediction], scan: TrackedScan, view: ScanView, watch: Stopwatch
    ) -> ScanMatch:
        """Align each hypothesis; then try the fallbacks, cheapest first, while there is doubt."""
        match = ScanMatch(self._map, watch, self._recent_likelihood, SAVED_MAP)
        for prediction in stepped:
            match.align(prediction, view)
        try_slides(match)
        if not match.is_doubtful:
            return match
        best, widest = match.best, stepped[0]
        if self._earlier and scan.prediction and scan.is_corrected:  # That step may be the fault.
            expected = _moved(widest.origin, *self._step_to(scan.prediction.state, scan), 0.0)
            widest = max(widest, expected, key=lambda each: spread_of(each, view))
        # A contradiction or a vague prior is a reason to search; what the map lacks is not.
        is_vague = spread_of(widest, view) > BASIN * self._map.voxel_size
        if is_vague or (best.log_weight < 0 and best.fit.agreement.crossing > MANY_CROSSING):
            match.search(self._map.clouds(view, widest.state.pose), widest)
        return match

    def _update(self, match: ScanMatch) -> None:
        """Go on with the poses that the scan bears out, so that their evidence adds up."""
        best, is_accepted = match.best, match.accepted
        found = [
            Hypothesis(each.state(), min(each.score - best.score, 0.0))
            for each in match.distinct(FINE_REACH)[:MOST_HYPOTHESES]
            if each.log_weight > 0 or (is_accepted and each is best)
        ]
        if found and not match.verdict().degenerate:
            self.hypotheses = [each for each in found if each.log_weight > math.log(LEAST_SHARE)]
        if is_accepted:
            self._recent_likelihood, self.contradictions = match.recent_likelihood(), 0
        else:
            self.contradictions += best.fit.agreement.crossing > MANY_CROSSING

    def _belief(self, odometry: ScanBelief, settings: Settings) -> ScanBelief:
        (state, own), *others = self.hypotheses
        covariance = state.covariance.copy()
        covariance[TWIST, TWIST] = odometry.state.covariance[TWIST, TWIST]
        for other, log_weight in others:
            offset = difference(state.pose, other.pose)
            covariance[POSE, POSE] += math.exp(log_weight - own) * np.outer(offset, offset)
        if (view := self._view) is not None:
            # Each contradiction makes it likelier that the sensor is somewhere else altogether.
            doubt = min(self.contradictions / settings.lost_after, 1.0) ** 4 * view.radius**2
            variance = (MAP_ERROR * self._map.voxel_size) ** 2 + doubt
            covariance[DRIFT, DRIFT] = np.diag(variance / view.lengths**2 * view.axes)
        return replace(
            odometry, state=replace(odometry.state, pose=state.pose, covariance=covariance)
        )


def _moved(state: State, step: Array, noise: Array, log_weight: float) -> Prediction:
    """Return a state after a 4x4 `step` of odometry, which has a 12x12 `noise`."""
    moved = state.moved(0.0, step, state.twist, np.zeros((12, 6)), noise)
    return Prediction(moved, noise, log_weight, Source.ODOMETRY, state)
