"""The sensor's pose in a saved map: the same tracker, with odometry as its motion model."""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array, adjoint, invert, rotated
from fracgm_ros.localization.places import NearbyMap, Places
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.alignment import WIDEST_REACH
from fracgm_ros.tracking.hypotheses import Hypothesis, Posterior, ScanBelief, TrackedPose, mixture
from fracgm_ros.tracking.motion import Prediction, Source
from fracgm_ros.tracking.sensor import ScanView, Sensor3D
from fracgm_ros.tracking.state import DRIFT, POSE, TWIST, State
from fracgm_ros.tracking.tracker import Tracker, spread_of
from fracgm_ros.validation.tracked import MANY_CROSSING

# Voxels: the standard deviation of the map's own surfaces, which no number of scans averages out;
# and that by which odometry's map and this one may disagree about one step.
MAP_ERROR, STEP_ERROR = 0.25, 0.1


class MapTrack:
    """Hypotheses in a saved map.

    Attributes:
        belief: the likeliest, at the latest scan; and `odometry` is odometry's at that scan.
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
        self._view: ScanView | None = None  # the latest usable one

    @property
    def hypotheses(self) -> list[Hypothesis]:
        """Those that are still believed in."""
        return self._tracker.hypotheses

    def follow(
        self, odometry: ScanBelief, settings: Settings, watch: Stopwatch
    ) -> Posterior | None:
        """Move as odometry has, and weigh its view. Without a view, or a map here, return None."""
        step, noise = self._step_to(odometry)
        predictions = []
        for state, log_weight in self.hypotheses:
            moved = state.moved(0.0, step, state.twist, np.zeros((12, 6)), noise)
            predictions.append([Prediction(moved, noise, log_weight, Source.ODOMETRY, state)])
        view, posterior, self.odometry = odometry.view, None, odometry
        self._tracker.hypotheses = [Hypothesis(p.state, p.log_weight) for (p,) in predictions]
        if view is not None and self._map.move_to(predictions[0][0].state.pose, view):
            posterior = self._tracker.locate(
                predictions, lambda _: view, settings, watch, self._may_search
            )
            self._tracker.keep(posterior)
            is_crossed = posterior.best.fit.agreement.crossing > MANY_CROSSING
            self.contradictions = 0 if posterior.accepted else self.contradictions + is_crossed
        self.belief = self._belief(odometry, settings)
        return posterior

    def _step_to(self, odometry: ScanBelief) -> tuple[Array, Array]:
        """Return odometry's 4x4 step, and as its 15x15 noise what its covariance has changed by.

        Summed over steps, that holds the errors that they share too, such as a wrong speed's.
        """
        noise, earlier = np.zeros((15, 15)), self.odometry
        if earlier is None:
            return invert(odometry.pose) @ odometry.state.pose, noise
        step = invert(earlier.state.pose) @ odometry.state.pose
        jacobian = adjoint(invert(step))
        change = (
            odometry.state.pose_covariance()
            - jacobian @ earlier.state.pose_covariance() @ jacobian.T
        )
        variances, directions = np.linalg.eigh(change)
        noise[POSE, POSE] = directions * np.abs(variances) @ directions.T
        if (view := odometry.view) is not None:
            noise[POSE, POSE] += np.diag((STEP_ERROR * self._map.voxel_size / view.lengths) ** 2)
            noise[POSE, POSE] *= np.outer(view.axes, view.axes)
        return step, noise

    def _may_search(self, best: TrackedPose) -> bool:
        """A contradiction or a vague prior is a reason to search; what the map lacks is not."""
        is_vague = spread_of(best.prediction, best.view) > WIDEST_REACH / 4 * self._map.voxel_size
        return is_vague or (best.log_weight < 0 and best.fit.agreement.crossing > MANY_CROSSING)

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
