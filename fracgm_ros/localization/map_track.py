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
        self._map, self._usual, self.hypotheses = NearbyMap(places), -math.inf, [Hypothesis(state)]
        self.belief, self.contradictions = ScanBelief(state, 0.0, None), 0
        self._earlier: State | None = None  # odometry's, at the last scan
        self._view: ScanView | None = None  # the latest usable one

    def follow(self, scan: TrackedScan, settings: Settings, watch: Stopwatch) -> ScanMatch | None:
        """Move as odometry has, and weigh its view. Without a view, or a map here, return None."""
        view, match, (stepped, expected) = scan.belief.view, None, self._predict(scan)
        self.hypotheses = [
            Hypothesis(p.state, h.log_weight) for p, h in zip(stepped, self.hypotheses, strict=True)
        ]
        if view is not None and self._map.move_to(stepped[0].state.pose, view):
            match = self._match(stepped, expected, view, watch)
            self._update(match)
        self._earlier, self._view = scan.belief.state, view or self._view
        self.belief = self._belief(scan.belief, settings)
        return match

    def _predict(self, scan: TrackedScan) -> tuple[list[Prediction], Prediction]:
        """Return the hypotheses moved by odometry's step, and the best by what it had expected."""
        now, view, predicted = scan.belief.state, scan.belief.view, scan.prediction
        before = self._earlier or replace(now, pose=scan.belief.pose)
        if self._earlier and predicted and predicted.origin.time == before.time:
            before = predicted.origin  # It may have been deskewed anew.
        if self._earlier is None or predicted is None or predicted.state is now or view is None:
            stepped = self._moved(before, now, view, 0.0)
            return stepped, stepped[0]
        # Odometry's step is exact if it is right, but no likelier right than it was expected.
        error = difference(now.pose, predicted.state.pose)
        prior = log_prior(predicted, view, error, np.eye(6))
        doubt = min(prior - WELL_PREDICTED + ODOMETRY_CREDIT, 0.0)
        expected = self._moved(before, predicted.state, view, 0.0)[0]
        return self._moved(before, now, view, doubt), expected

    def _moved(
        self, before: State, after: State, view: ScanView | None, doubt: float
    ) -> list[Prediction]:
        """Move the hypotheses by a step of odometry. Its noise is what the covariance changes by:
        summed over steps, that holds the errors that they share too, such as a wrong speed's."""
        step, noise = invert(before.pose) @ after.pose, np.zeros((MOTION.stop, MOTION.stop))
        jacobian = adjoint(invert(step))
        change = after.pose_covariance() - jacobian @ before.pose_covariance() @ jacobian.T
        variances, directions = np.linalg.eigh(change)
        noise[POSE, POSE] = directions * np.abs(variances) @ directions.T
        if view is not None:
            noise[POSE, POSE] += np.diag((STEP_ERROR * self._map.voxel_size / view.lengths) ** 2)
            noise[POSE, POSE] *= np.outer(view.axes, view.axes)
        return [
            Prediction(
                s.moved(0.0, step, s.twist, np.zeros((12, 6)), noise),
                noise,
                w + doubt,
                Source.ODOMETRY,
                s,
            )
            for s, w in self.hypotheses
        ]

    def _match(
        self, stepped: list[Prediction], expected: Prediction, view: ScanView, watch: Stopwatch
    ) -> ScanMatch:
        """Align each hypothesis; then try the fallbacks, cheapest first, while there is doubt."""
        match = ScanMatch(self._map, watch, self._usual, SAVED_MAP)
        for prediction in stepped:
            match.align(prediction, view)
        try_slides(match)
        # A contradiction or a vague prior is a reason to search; what the map lacks is not.
        best, widest = match.best, max(stepped[0], expected, key=lambda p: spread_of(p, view))
        is_vague = spread_of(widest, view) > BASIN * self._map.voxel_size
        is_contradicted = best.log_weight < 0 and best.fit.agreement.crossing > MANY_CROSSING
        if match.is_doubtful and (is_vague or is_contradicted):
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
            self._usual, self.contradictions = match.usual_after(), 0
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
