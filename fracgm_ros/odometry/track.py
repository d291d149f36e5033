"""One unbroken chain of scans: a tracker, its motion model, and the local map that it builds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.geometry import Array, invert, log
from fracgm_ros.odometry.body import Body
from fracgm_ros.odometry.clock import Clock
from fracgm_ros.odometry.gyro_start import bears_out, straightened
from fracgm_ros.odometry.local_map import LIFETIME, LocalMap
from fracgm_ros.odometry.scale import Scale
from fracgm_ros.odometry.skew import Skew
from fracgm_ros.registration.result import UNKNOWN_VARIANCE, Registration, Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.solver.motion import FREE_AXES, motion_model
from fracgm_ros.tracking.hypotheses import (
    LEAST_VARIANCE,
    Hypothesis,
    Posterior,
    ScanBelief,
    mixture,
)
from fracgm_ros.tracking.imu import Imu
from fracgm_ros.tracking.imu_path import with_gyro_path
from fracgm_ros.tracking.inertial import InertialMotion
from fracgm_ros.tracking.motion import Prediction, Source
from fracgm_ros.tracking.report import report
from fracgm_ros.tracking.sensor import ScanView, sensor_of
from fracgm_ros.tracking.state import DRIFT, GATE, TWIST, State
from fracgm_ros.tracking.sweep import Sweep
from fracgm_ros.tracking.tracker import Tracker


class Track:
    """Scans placed in one frame.

    Attributes:
        accepted: the belief at the last accepted scan.
        latest: the belief at the last scan, accepted or not.
        is_carried: whether another sensor has measured the motion to the last rejected scan.
        length: the accepted scans so far.
    """

    accepted: ScanBelief
    latest: ScanBelief

    def __init__(
        self, first: Sweep, pose: Array, covariance: Array, settings: Settings, imu: Imu
    ) -> None:
        """Begin with a sweep at a 4x4 `pose`, whose covariance is in the sensor's frame.

        Raises UnusableScanError.
        """
        self.sensor, self.clock, self._given = sensor_of(first), Clock(first), first
        self._scale, self._skew = Scale(self.sensor, first, pose, settings), Skew(self.sensor)
        view = self.sensor.first_view(first, self.voxel_size, settings)
        self._body = Body(view.voxels[:, :3], view.radius, self.sensor.is_2d)
        points, cells = self._body.remove(first.points)
        self._body.keep(cells)
        if len(points) < len(first.points):
            self._given = first.with_points(points)
            self._scale = Scale(self.sensor, self._given, pose, settings)
        self.is_carried, self._imu = False, imu
        self._motion, self._time, self.length = InertialMotion(first, view.radius, imu), 0.0, 1
        variances = {TWIST.start: self._motion.first_covariance(view.axes), DRIFT.start: covariance}
        self._start_over(State.at_rest(0.0, pose, variances), 0, settings)

    @property
    def voxel_size(self) -> float:
        """The voxel size of the last step."""
        return self._scale.voxel_size

    @property
    def radius(self) -> float:
        """The usual range of the scans' points."""
        return float(self._motion.lengths[0])

    @property
    def is_deskewing(self) -> bool:
        """Whether sweeps with times are taken to be distorted."""
        return self._skew.factor != 0

    def twist(self) -> tuple[Array, Array]:
        """Return the last accepted scan's twist, and its 6x6 covariance."""
        state = self.accepted.state
        if self.length == 1 or self.clock.frozen:
            return np.zeros(6), UNKNOWN_VARIANCE * np.eye(6)
        return state.twist.copy(), state.covariance[TWIST, TWIST] + LEAST_VARIANCE * np.eye(6)

    def extend(
        self, sweep: Sweep, seconds: float, settings: Settings, watch: Stopwatch
    ) -> Registration:
        """Add a sweep stamped `seconds` after the last accepted one."""
        self._scale.obey(settings, self.local_map)
        with watch.stage("surfaces"):
            points, body_cells = self._body.remove(sweep.points)
        given = sweep.with_points(points)
        try:
            # Until a velocity is known the first sweep stays distorted, and so must the second.
            by_gyro = self.length == 1 and self._start_by_gyro(given, seconds, settings, watch)
            deskews = by_gyro or self.length > 1
            predictions, posterior = self._locate(given, seconds, deskews, settings, watch)
            with watch.stage("deskew"):
                if (
                    posterior.accepted
                    and not by_gyro
                    and self._must_start_over(given, posterior, settings)
                ):
                    predictions, posterior = self._locate(given, seconds, True, settings, watch)
        except UnusableScanError as error:
            self._coast(given, self._predict(given, seconds, True, settings)[0][0].state, None)
            return Registration(False, f"the scan {error}", voxel_size=self.voxel_size)
        earlier = self.accepted
        if posterior.accepted:
            self._body.keep(body_cells)
            self._accept(given, seconds, predictions, posterior, settings, watch)
        elif posterior.is_informative:
            self._tracker.keep(posterior)
            self._motion.advance(given.with_skew(self._skew.factor))
            self.latest = self._belief(given, posterior.hypotheses, posterior.best.view)
        else:
            self._coast(given, posterior.hypotheses[0].state, posterior.best.view)
        self._pending = given, seconds, predictions, posterior
        return report(posterior, earlier.pose, self.latest.pose, self.voxel_size)

    def adopt(self, found: Posterior, settings: Settings, watch: Stopwatch) -> None:
        """Accept the last scan after all: it was `found` in a saved map."""
        given, seconds, predictions, posterior = self._pending
        fit, state = found.best.fit, self.latest.state
        pose = state.pose @ invert(found.best.prediction.state.pose) @ fit.pose
        placed = state.corrected(pose, fit.error, fit.information, fit.observed)
        own = posterior.best.fit._replace(pose=pose, crossed=fit.crossed[:0], observed=fit.observed)
        own = own._replace(agreement=own.agreement._replace(coverage=0.0))
        posterior = posterior._replace(
            best=posterior.best._replace(fit=own), hypotheses=[Hypothesis(placed)]
        )
        self._accept(given, seconds, predictions, posterior, settings, watch)

    def continues_with(self, sweep: Sweep, settings: Settings) -> bool:
        """Return whether a sweep is where the next one is expected, whatever its stamp says."""
        given = sweep.with_points(self._body.remove(sweep.points)[0])
        best = self._locate(given, self.clock.interval, True, settings, Stopwatch())[1].best
        return best.log_weight > 0 and not best.fit.is_surprising

    def retract_stamp(self, stamp: float) -> None:
        """Forget the last step's speed if `stamp` shows that the last scan's ran ahead."""
        if self.clock.retract(stamp):
            state = self.accepted.state.with_twist(self._earlier_twist)
            self._tracker.hypotheses = [Hypothesis(state)]

    def _predict(
        self, given: Sweep, seconds: float, deskews: bool, settings: Settings
    ) -> list[list[Prediction]]:
        sweep = given.with_skew(self._skew.factor * deskews)
        time = self._time + seconds + sweep.middle
        axes = self._axes(settings)
        return [self._motion.predict(each, sweep, time, axes) for each in self._tracker.hypotheses]

    def _locate(
        self, given: Sweep, seconds: float, deskews: bool, settings: Settings, watch: Stopwatch
    ) -> tuple[list[list[Prediction]], Posterior]:
        sweep, size = given.with_skew(self._skew.factor * deskews), self.voxel_size
        predictions, views = self._predict(given, seconds, deskews, settings), {}

        def view_of(prediction: Prediction) -> ScanView:
            key = prediction.source if sweep.duration else None
            if key not in views:
                state = prediction.state
                views[key] = self.sensor.view(sweep, state.rates, size, settings, state.path)
            return views[key]

        posterior = self._tracker.locate(predictions, view_of, settings, watch)
        best = posterior.best
        if best.prediction.source is Source.IMU and best.fit.is_surprising:
            # A wrong gyro has also bent the scan, which may fit well enough to raise no doubt.
            others = [[p for p in each if p.source is not Source.IMU] for each in predictions]
            rival = self._tracker.locate(others, view_of, settings, watch, lambda _: False)
            fits_better = rival.best.fit.residuals.noise < best.fit.residuals.noise
            is_expected = rival.best.fit.surprise < GATE < best.fit.surprise / 2
            if rival.accepted and (fits_better or is_expected):
                return predictions, rival
        return predictions, posterior

    def _axes(self, settings: Settings) -> Array:
        return FREE_AXES[motion_model(settings.motion, self.sensor.is_2d)]

    def _start_by_gyro(
        self, given: Sweep, seconds: float, settings: Settings, watch: Stopwatch
    ) -> bool:
        """Deskew the first sweep by the gyro if the second bears that out; return whether so."""
        sweeps = straightened(self._given, given, self._imu, self._axes(settings))
        if not sweeps:
            return False
        trial = Track(sweeps[0], np.eye(4), np.zeros((6, 6)), settings, Imu())
        expected = trial._predict(sweeps[1], seconds, False, settings)
        view = trial.sensor.view(sweeps[1], np.zeros(9), trial.voxel_size, settings)
        found = trial._tracker.locate(expected, lambda _: view, settings, watch, lambda _: False)
        if not (found.accepted and bears_out(found.best.fit.pose, sweeps[1])):
            return False
        self._imu.is_trusted = True
        twist = log(found.best.fit.pose) / (seconds + given.middle - self._given.middle)
        self._skew.begin(self._given, self.accepted.state.with_twist(twist))
        self._deskew_last(twist, True, settings)
        return True

    def _must_start_over(self, given: Sweep, posterior: Posterior, settings: Settings) -> bool:
        """Deskew the last accepted sweep anew if only now it is known how; return whether so."""
        state, before, view = posterior.hypotheses[0].state, self.accepted, posterior.best.view
        if not (given.duration and self._given.duration):
            return False
        # The twist between two sweeps, unlike that within one, does not rest on their times.
        seconds = max(state.time - before.state.time, given.duration)
        twist, is_first = log(invert(before.state.pose) @ state.pose) / seconds, self.length == 1
        if is_first:
            self._skew.begin(self._given, before.state.with_twist(twist))
        old = 0 if is_first else self._skew.factor
        if not (
            self._skew.compare(given, state.with_twist(twist), view, self.voxel_size) or is_first
        ):
            return False
        # Reversing the times keeps the middle of a sweep in its place; all else keeps its stamp.
        self._deskew_last(self._skew.earlier_twist, not old * self._skew.factor, settings)
        return True

    def _deskew_last(self, twist: Array, keeps_stamp: bool, settings: Settings) -> None:
        """Begin the map anew with the last accepted sweep, deskewed for a (6,) twist."""
        before, sweep = self.accepted, self._given.with_skew(self._skew.factor)
        state = before.state.anchored().with_twist(twist)
        if self._imu.is_trusted:
            state = with_gyro_path(state, sweep, self._imu, self._axes(settings))
        if keeps_stamp:
            back = replace(state, pose=np.eye(4)).pose_after(-sweep.middle)
            state = replace(state, pose=before.pose @ invert(back))
        self._start_over(state, self._skew.factor, settings)

    def _start_over(self, state: State, skew: int, settings: Settings) -> None:
        """Begin the map with the last accepted sweep alone."""
        sweep = self._given.with_skew(skew)
        state = replace(state, time=self._time + sweep.middle)
        view = self.sensor.view(sweep, state.rates, self.voxel_size, settings, state.path)
        view = view.deskewed(state.rates)
        self.local_map, self._earlier_twist = (
            LocalMap(view, state.pose, self.voxel_size),
            state.twist,
        )
        self._tracker = Tracker(self.sensor, self.local_map, [Hypothesis(state)])
        self._motion.begin(sweep)
        self.accepted = self.latest = ScanBelief(state, sweep.middle, view)

    def _coast(self, given: Sweep, predicted: State, view: ScanView | None) -> None:
        """Believe the prediction. Unless another sensor has measured it, no trace of it is kept."""
        self.latest = self._belief(given, [Hypothesis(predicted)], view)
        self.is_carried = self._motion.is_informed(given)
        if self.is_carried:
            self._tracker.hypotheses = [Hypothesis(predicted)]
            self._motion.advance(given.with_skew(self._skew.factor))

    def _accept(
        self,
        given: Sweep,
        seconds: float,
        predictions: list[list[Prediction]],
        posterior: Posterior,
        settings: Settings,
        watch: Stopwatch,
    ) -> None:
        best, state = posterior.best, posterior.hypotheses[0].state
        siblings = next(each for each in predictions if each[0].origin is best.prediction.origin)
        self._motion.learn(siblings, state, best.fit.observed)
        self._motion.advance(given.with_skew(self._skew.factor))
        self._tracker.keep(posterior)
        self.clock.advance(given.stamp)
        self._earlier_twist, self._given = self.accepted.state.twist, given
        self._time, self.length = self._time + seconds, self.length + 1
        self.accepted = self.latest = self._belief(given, posterior.hypotheses[:1], best.view)
        view, local_map = self.accepted.view, self.local_map
        assert view is not None
        local_map.last = view, state.pose
        if settings.reference == "scan" or local_map.is_outgrown(view, best.fit):
            with watch.stage("map"):
                if self._scale.follow(view, state.pose, settings):
                    self._body = Body(view.voxels[:, :3], view.radius, self.sensor.is_2d)
                    self._motion.lengths[:3] = view.radius
                local_map.voxel_size = self.voxel_size
                lifetime = 1 if settings.reference == "scan" else LIFETIME
                local_map.insert(view, state.pose, best.fit.crossed, lifetime)
            self._tracker.hypotheses = [Hypothesis(state.anchored())]

    def _belief(
        self, given: Sweep, hypotheses: list[Hypothesis], view: ScanView | None
    ) -> ScanBelief:
        state = mixture(hypotheses)
        middle = given.with_skew(self._skew.factor).middle
        return ScanBelief(state, middle, view and view.deskewed(state.rates))
