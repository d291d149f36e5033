"""The sensor's pose in a saved map: the same tracker, with odometry as its motion model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, adjoint, invert, nearest_rotation, rotated
from fracgm_ros.localization.places import NearbyMap, Places
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.hypotheses import (
    BASIN,
    WELL_PREDICTED,
    Hypothesis,
    Posterior,
    ScanBelief,
    TrackedPose,
    log_prior,
    mixture,
)
from fracgm_ros.tracking.motion import Prediction, Source
from fracgm_ros.tracking.sensor import ScanView, Sensor3D
from fracgm_ros.tracking.state import DRIFT, POSE, TWIST, State, difference
from fracgm_ros.tracking.tracker import Tracker, ViewOf, spread_of
from fracgm_ros.validation.tracked import MANY_CROSSING

# Voxels: the standard deviation of the map's own surfaces, which no number of scans averages out;
# and that by which odometry's map and this one may disagree about one step.
MAP_ERROR, STEP_ERROR = 0.25, 0.1
# The share of a scan that the map must hold to place it without odometry's own alignment.
MOST_OF_SCAN = 0.6
# The log weight that a step gains by fitting the last few scans.
ODOMETRY_CREDIT = 0.7


class MapTrack:
    """Hypotheses in a saved map.

    Attributes:
        belief: the likeliest, at the latest scan; and `odometry` is odometry's at that scan.
        has_coasted: whether odometry has only predicted that scan, and so may adopt its pose here.
        contradictions: scans that have seen through the map since it last explained one.
    """

    def __init__(
        self,
        places: Places,
        sensor: Sensor3D,
        pose: Array,
        covariance: Array,
    ) -> None:
        """Begin at a 4x4 `pose`, with a covariance in ROS's order."""
        state = State.at_rest(0.0, pose, {POSE.start: rotated(covariance, invert(pose))})
        self._map = NearbyMap(places)
        self._tracker = Tracker(sensor, self._map, [Hypothesis(state)])
        self.belief, self.contradictions = ScanBelief(state, 0.0, None), 0
        self.odometry: ScanBelief | None = None
        self.has_coasted = self._is_mapped = False
        self._guided: Posterior | None = None  # of the scan that odometry is placing
        self._predicted: Prediction | None = None  # what odometry expected of that scan
        self._view: ScanView | None = None  # the latest usable one

    @property
    def hypotheses(self) -> list[Hypothesis]:
        """Those that are still believed in."""
        return self._tracker.hypotheses

    def guide(
        self,
        predictions: list[list[Prediction]],
        view_of: ViewOf,
        settings: Settings,
        watch: Stopwatch,
    ) -> Posterior | None:
        """Place a scan for odometry, in its frame, as long as this map holds most of what is seen.

        That saves an alignment, and a saved map overlaps more than the last few scans do.
        """
        self._guided, self._predicted = None, predictions[0][0]
        if not self._is_mapped:
            return None
        own = predictions[0]
        expected = [[_in_map(p, h) for p in own] for h in self.hypotheses]
        if not self._map.move_to(expected[0][0].state.pose, view_of(own[0])):
            return None
        found = self._guided = self._tracker.locate(
            expected, view_of, settings, watch, _is_worth_searching
        )
        if not _is_enough(found):
            return None
        fit, winner = found.best.fit, found.best.prediction
        prediction = next(each for each in own if each.source is winner.source)
        pose = prediction.state.pose @ invert(winner.state.pose) @ fit.pose
        best = found.best._replace(
            prediction=prediction, fit=fit._replace(pose=pose, crossed=fit.crossed[:0])
        )
        return found._replace(best=best, hypotheses=[Hypothesis(best.state())])

    def follow(
        self, odometry: ScanBelief, settings: Settings, watch: Stopwatch
    ) -> Posterior | None:
        """Move as odometry has, and weigh its view. Without a view, or a map here, return None."""
        posterior, self._guided = self._guided, None
        if posterior is None or not _is_enough(posterior):
            posterior = self._after_step(odometry, posterior, settings, watch)
        if posterior is not None:
            self._tracker.keep(posterior)
            self._tracker.hypotheses = [Hypothesis(_pose_alone(s), w) for s, w in self.hypotheses]
            is_crossed = posterior.best.fit.agreement.crossing > MANY_CROSSING
            self.contradictions = 0 if posterior.accepted else self.contradictions + is_crossed
        self.has_coasted = bool(self._predicted and self._predicted.state is odometry.state)
        self._predicted, self._is_mapped = None, posterior is not None and _is_mapped(posterior)
        self.odometry, self.belief = odometry, self._belief(odometry, settings)
        return posterior

    def _after_step(
        self, odometry: ScanBelief, guided: Posterior | None, settings: Settings, watch: Stopwatch
    ) -> Posterior | None:
        (step, noise), view, predictions = self._step_to(odometry), odometry.view, []
        # Odometry's step is exact if it is right, but no likelier right than it was expected.
        doubt = 0.0
        if self._predicted is not None and view is not None:
            error = difference(odometry.state.pose, self._predicted.state.pose)
            prior = log_prior(self._predicted, view, error, np.ones(6), self._map.voxel_size)
            doubt = min(prior - WELL_PREDICTED + ODOMETRY_CREDIT, 0.0)
        for hypothesis in self.hypotheses:
            state, log_weight = hypothesis
            moved = state.moved(0.0, step, state.twist, np.zeros((12, 6)), noise)
            expected = [Prediction(moved, noise, log_weight + doubt, Source.ODOMETRY, state)]
            if self._predicted is not None and guided is None:
                expected.append(_in_map(self._predicted, hypothesis))
            predictions.append(expected)
        firsts = (expected[0] for expected in predictions)
        self._tracker.hypotheses = [Hypothesis(p.state, p.log_weight - doubt) for p in firsts]
        if view is None or not self._map.move_to(predictions[0][0].state.pose, view):
            return None
        if doubt < -WELL_PREDICTED:  # Odometry and its own prediction are rivals.
            predictions = [[each] for expected in predictions for each in expected]
        known = () if guided is None else (guided.best,)
        return self._tracker.locate(
            predictions, lambda _: view, settings, watch, _is_worth_searching, known
        )

    def _step_to(self, odometry: ScanBelief) -> tuple[Array, Array]:
        """Return odometry's 4x4 step, and as its 15x15 noise what its covariance has changed by.

        Summed over steps, that holds the errors that they share too, such as a wrong speed's.
        """
        noise, earlier = np.zeros((15, 15)), self.odometry
        if earlier is None:
            return invert(odometry.pose) @ odometry.state.pose, noise
        step = invert(earlier.state.pose) @ odometry.state.pose
        jacobian, before = adjoint(invert(step)), earlier.state
        # Odometry's rivals of the last scan have been weighed already.
        if self._predicted is not None and self._predicted.origin.pose is before.pose:
            before = self._predicted.origin
        change = odometry.state.pose_covariance() - jacobian @ before.pose_covariance() @ jacobian.T
        variances, directions = np.linalg.eigh(change)
        noise[POSE, POSE] = directions * np.abs(variances) @ directions.T
        if (view := odometry.view) is not None:
            noise[POSE, POSE] += np.diag((STEP_ERROR * self._map.voxel_size / view.lengths) ** 2)
            noise[POSE, POSE] *= np.outer(view.axes, view.axes)
        return step, noise

    def _belief(self, odometry: ScanBelief, settings: Settings) -> ScanBelief:
        state, view = mixture(self.hypotheses), odometry.view
        covariance = state.covariance.copy()
        covariance[TWIST, TWIST] = odometry.state.covariance[TWIST, TWIST]
        self._view = view or self._view
        if self._view is not None:
            lengths, axes = self._view.lengths, self._view.axes
            # Each contradiction makes it likelier that the sensor is somewhere else altogether.
            doubt = min(self.contradictions / settings.lost_after, 1.0) ** 4 * lengths[3] ** 2
            covariance[DRIFT, DRIFT] = np.diag(
                ((MAP_ERROR * self._map.voxel_size) ** 2 + doubt) / lengths**2 * axes
            )
        return ScanBelief(
            State(
                0.0,
                state.pose,
                odometry.state.rates,
                covariance,
                state.extra,
                path=odometry.state.path,
            ),
            odometry.middle,
            view,
        )


def _in_map(prediction: Prediction, hypothesis: Hypothesis) -> Prediction:
    """Return odometry's prediction as one from a hypothesis at the last scan."""
    state, origin = prediction.state, prediction.origin
    T_map_odom, covariance = hypothesis.state.pose @ invert(origin.pose), state.covariance.copy()
    T_map_odom[:3, :3] = nearest_rotation(T_map_odom[:3, :3])  # or rounding errors would grow
    covariance[POSE, POSE] += hypothesis.state.covariance[POSE, POSE]
    return prediction._replace(
        state=replace(state, pose=T_map_odom @ state.pose, covariance=covariance),
        origin=replace(origin, pose=T_map_odom @ origin.pose),
        log_weight=prediction.log_weight + hypothesis.log_weight,
    )


def _is_worth_searching(best: TrackedPose) -> bool:
    """A contradiction or a vague prior is a reason to search; what the map lacks is not."""
    is_vague = spread_of(best.prediction, best.view) > BASIN * best.fit.residuals.index.voxel_size
    return is_vague or (best.log_weight < 0 and best.fit.agreement.crossing > MANY_CROSSING)


def _is_enough(posterior: Posterior) -> bool:
    """Return whether the map has placed the scan so well that odometry could add little."""
    best = posterior.best
    is_fixed = best.is_as_expected and not best.fit.num_weak
    return posterior.accepted and (is_fixed or _is_mapped(posterior))


def _is_mapped(posterior: Posterior) -> bool:
    """Return whether the map holds most of the scan."""
    return posterior.is_informative and posterior.best.fit.agreement.coverage > MOST_OF_SCAN


def _pose_alone(state: State) -> State:
    """Return a state without what odometry keeps: the rates, and its own drift."""
    alone = State.at_rest(0.0, state.pose, {POSE.start: state.covariance[POSE, POSE]})
    return replace(alone, observed=state.observed)
