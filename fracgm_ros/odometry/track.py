"""One unbroken chain of scans: predict, deskew, align, update, and extend the map."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.geometry import Array, invert
from fracgm_ros.odometry.body import Body
from fracgm_ros.odometry.clock import Clock
from fracgm_ros.odometry.local_map import LocalMap
from fracgm_ros.odometry.scale import Scale
from fracgm_ros.odometry.step import TrackedScan
from fracgm_ros.odometry.time_direction import TimeDirection
from fracgm_ros.odometry.twist import CLEARLY, deskewed_again, mean_twist
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.solver.motion import FREE_AXES, motion_model
from fracgm_ros.tracking.belief import ScanBelief
from fracgm_ros.tracking.candidate import DISTINCT, PoseCandidate
from fracgm_ros.tracking.imu import AGREEMENT, LEAST_TURN, Imu
from fracgm_ros.tracking.imu_path import with_gyro_path
from fracgm_ros.tracking.inertial import InertialMotion
from fracgm_ros.tracking.match import ScanMatch, spread_of
from fracgm_ros.tracking.motion import Prediction, Source
from fracgm_ros.tracking.sensor import ScanView, sensor_of
from fracgm_ros.tracking.state import DRIFT, GATE, TWIST, State, difference
from fracgm_ros.tracking.sweep import Sweep

# The share of a key frame's error that the map takes on, since its older voxels stay.
FUSED_SHARE = 0.8


class Track:
    """Scans placed in one frame. A `raw` sweep has the point times as stated, and no body.

    Attributes:
        accepted: the belief at the last accepted scan.
        latest: the last scan, accepted or not.
        length: the accepted scans so far.
    """

    accepted: ScanBelief
    latest: TrackedScan
    local_map: LocalMap
    _state: State
    _earlier_twist: Array
    _mean_twist: Array
    _cost: float  # of the recent scans' fits

    def __init__(
        self, first: Sweep, pose: Array, covariance: Array, settings: Settings, imu: Imu
    ) -> None:
        """Begin with a sweep at a 4x4 `pose`, whose covariance is in the sensor's frame.

        Raises UnusableScanError.
        """
        self.sensor, self.clock, self._raw = sensor_of(first), Clock(first), first
        self._settings, self._imu, self._times = settings, imu, TimeDirection(self.sensor)
        self._scale = Scale(first, pose, settings)
        view = self.sensor.first_view(first, self._scale.voxel_size, settings)
        self._body = Body(view)
        points, cells = self._body.remove(first.points)
        self._body.keep(cells)
        if len(points) < len(first.points):
            self._raw = first.with_points(points)
            self._scale = Scale(self._raw, pose, settings)
        self._motion, self._time, self.length = InertialMotion(first, view.radius, imu), 0.0, 1
        variances = {TWIST.start: self._motion.first_covariance(view.axes), DRIFT.start: covariance}
        self.accepted = ScanBelief(State.at_rest(0.0, pose, variances), 0.0, None)
        self._recent_likelihood = -math.inf
        self._restart(np.zeros(6))
        self.latest = TrackedScan(
            first.stamp, self.accepted, None, self.local_map, self, True, True, given=first.points
        )

    def extend(
        self, sweep: Sweep, seconds: float, settings: Settings, watch: Stopwatch
    ) -> Registration:
        """Add a sweep stamped `seconds` after the last accepted one."""
        self._settings = settings
        self._scale.obey(settings, self.local_map)
        with watch.stage("surfaces"):
            points, body_cells = self._body.remove(sweep.points)
        raw = sweep.with_points(points)
        is_timed = raw.duration > 0 and self._raw.duration > 0
        try:
            if is_timed and self.length == 1:
                self._find_first_twist(raw, seconds, watch)
            predictions, match = self._match(raw, seconds, watch)
            if is_timed and match.accepted and self._finds_time_direction(raw, match.best):
                predictions, match = self._match(raw, seconds, watch)
        except UnusableScanError as error:
            self._coast(raw, self._predict(raw, seconds)[0], None)
            return Registration(False, f"the scan {error}", voxel_size=self._scale.voxel_size)
        earlier = self.accepted
        if match.accepted:
            self._body.keep(body_cells)
            self._accept(raw, seconds, predictions, match)
            self.latest = self.latest._replace(given=sweep.points)
        else:
            self._coast(raw, predictions[0], match.best.view)
        latest = self.latest.belief
        return match.report(latest.state, invert(earlier.pose) @ latest.pose)

    def continues_with(self, sweep: Sweep) -> bool:
        """Return whether a sweep is where the next one is expected, whatever its stamp says."""
        raw = sweep.with_points(self._body.remove(sweep.points)[0])
        best = self._match(raw, self.clock.interval, Stopwatch())[1].best
        return best.log_weight > 0 and best.fit.surprise < GATE

    def retract_stamp(self, stamp: float) -> None:
        """Forget the last step's speed if `stamp` shows that the last scan's ran ahead."""
        if self.clock.retract(stamp):
            self._state = replace(self._state, twist=self._earlier_twist, path=None)

    @property
    def _axes(self) -> Array:
        return FREE_AXES[motion_model(self._settings.motion, self.sensor.is_2d)]

    def _predict(self, raw: Sweep, seconds: float) -> list[Prediction]:
        sweep = self._times.apply(raw)
        time = self._time + seconds + sweep.middle
        return self._motion.predict(self._state, sweep, time, self._axes)

    def _view(self, raw: Sweep, state: State) -> ScanView:
        sweep, size = self._times.apply(raw), self._scale.voxel_size
        return self.sensor.view(sweep, state.twist, size, self._settings, state.path)

    def _match(
        self, raw: Sweep, seconds: float, watch: Stopwatch
    ) -> tuple[list[Prediction], ScanMatch]:
        """Align from each prediction in turn, and then search, until no doubt is left."""
        predictions = self._predict(raw, seconds)
        match = ScanMatch(self.local_map, watch, self._recent_likelihood)
        for prediction in predictions:
            with watch.stage("surfaces"):
                view = self._view(raw, prediction.state)
            match.align(prediction, view)
            if prediction is predictions[0] and _confirms(match.best, predictions):
                return predictions, match
            if not match.is_doubtful:
                break
        # One plane of rays fits in many places, and is cheap to search for.
        best = match.best
        is_wide = view.sweep.is_2d and spread_of(best.prediction, view) > DISTINCT * view.voxel_size
        # Along a weak direction only the prediction would tell, and the first step has none.
        is_unpredicted = best.prediction.follows_gap or (self.length == 1 and best.fit.weak.size)
        if match.is_doubtful or is_unpredicted or is_wide:
            match.search(self.local_map.clouds(), best.prediction)
        return predictions, match

    def _accept(
        self, raw: Sweep, seconds: float, predictions: list[Prediction], match: ScanMatch
    ) -> None:
        before, sweep, local_map = self.accepted.state, self._times.apply(raw), self.local_map
        with match.watch.stage("deskew"):
            history = before, self._mean_twist, self._cost
            best, state = deskewed_again(match.best, local_map, partial(self._view, raw), *history)
        view, self._recent_likelihood = best.view, match.recent_likelihood()
        self._motion.learn(predictions, state, best.fit.observed)
        if best.prediction.source is Source.VELOCITY:
            state = self._motion.at_rest_unless_steady(state, best.fit.weak, view.voxel_size)
        self._motion.advance(sweep)
        self.clock.advance(raw.stamp)
        self._mean_twist = mean_twist(before, best)
        self._cost = min(best.fit.residuals.cost(), CLEARLY * self._cost)
        self._earlier_twist, self._raw, self._state = self._state.twist, raw, state
        self._time, self.length = self._time + seconds, self.length + 1
        # A stamp between two measured poses is off only by how the twist has changed between them:
        # by a quarter of that, under constant acceleration.
        error = (state.twist - best.prediction.state.twist) / 4 if sweep.middle > 0 else None
        self.accepted = ScanBelief(state, sweep.middle, view, error)
        local_map.last = view, state.pose
        is_key_frame = self._settings.reference == "scan" or local_map.is_outgrown(view, best.fit)
        if is_key_frame:
            with match.watch.stage("map"):
                self._insert(view, best.fit.crossed)
        self.latest = TrackedScan(
            raw.stamp, self.accepted, predictions[0], self.local_map, self, False, is_key_frame
        )

    def _insert(self, view: ScanView, crossed: Array) -> None:
        pose, is_alone = self._state.pose, self._settings.reference == "scan"
        self._state = self._state.anchored(1.0 if is_alone else FUSED_SHARE)
        if self._scale.follow(view, pose, self._settings):
            self._body, self._motion.lengths[:3] = Body(view), view.radius
        if is_alone:
            self.local_map = LocalMap(view, pose, self._scale.voxel_size)
        else:
            self.local_map.insert(view, pose, self._scale.voxel_size, crossed)

    def _coast(self, raw: Sweep, predicted: Prediction, view: ScanView | None) -> None:
        """Believe the prediction. Unless another sensor has measured it, no trace of it is kept."""
        sweep, latest = self._times.apply(raw), self.latest
        if self._motion.is_informed(raw):
            self._state = predicted.state
            self._motion.advance(sweep)
        was_carried = latest.is_carried or latest.stamp == self._raw.stamp
        self.latest = latest._replace(
            stamp=raw.stamp,
            belief=ScanBelief(predicted.state, sweep.middle, view),
            prediction=predicted,
            is_key_frame=False,
            is_carried=was_carried and predicted.source is not Source.VELOCITY,
        )

    def _find_first_twist(self, raw: Sweep, seconds: float, watch: Stopwatch) -> None:
        """Deskew the first sweep by the step to the second. Until then, both are bent alike.

        If the rate changes within them, only a gyro can straighten them. If they then fit together
        where it says, that is also its first proof.
        """
        self._restart(np.zeros(6))
        imu, predictions = self._imu, self._predict(raw, seconds)
        turns = [
            difference(p.state.pose, p.origin.pose) for p in predictions if p.source is Source.IMU
        ]
        turn = float((turns[0][3:] ** 2).sum()) if turns else 0.0
        is_on_trial = turn > LEAST_TURN and not imu.is_trusted
        for is_trusted in (True, False) if is_on_trial else (imu.is_trusted,):
            imu.is_trusted = is_trusted
            self._restart(predictions[0].state.twist * (predictions[0].source is Source.PRIOR))
            best = self._match(raw, seconds, watch)[1].best
            # One step is little evidence, so it must agree twice as well as several must.
            agrees = (best.fit.error[3:] ** 2).sum() < AGREEMENT / 4 * turn
            is_proven = best.prediction.source is Source.IMU and agrees
            if best.log_weight > 0 and (is_proven or not (is_on_trial and imu.is_trusted)):
                self._restart(mean_twist(self._state, best))
                self._times.begin(self._raw, self._state)
                return

    def _finds_time_direction(self, raw: Sweep, best: PoseCandidate) -> bool:
        """Begin the map anew if the sweeps prove to be timed otherwise; return whether they do."""
        old, state, twist = (
            self._times.direction,
            best.state(),
            mean_twist(self.accepted.state, best),
        )
        state = state if state.path else replace(state, twist=twist)
        fits = best.fit.residuals.cost() < CLEARLY * self._cost
        self._times.compare(raw, state, best.view, twist - self._mean_twist, fits)
        if (new := self._times.direction) != old:
            # Reversing the times keeps a sweep's middle in its place; all else keeps its stamp.
            self._restart(self._mean_twist, keeps_stamp=self.length == 1 or not old * new)
        return new != old

    def _restart(self, twist: Array, keeps_stamp: bool = True) -> None:
        """Begin the map with the last accepted sweep alone, deskewed for a (6,) twist."""
        before, sweep = self.accepted, self._times.apply(self._raw)
        state = before.state.anchored()
        state = replace(state, time=self._time + sweep.middle, twist=twist, path=None)
        if self._imu.is_trusted:
            state = with_gyro_path(state, sweep, self._imu, self._axes)
        if keeps_stamp:
            back = replace(state, pose=np.eye(4)).pose_after(-sweep.middle)
            state = replace(state, pose=before.pose @ invert(back))
        self._state, self._earlier_twist, self._mean_twist, self._cost = state, twist, twist, 1.0
        view = self._view(self._raw, state)
        self.accepted = ScanBelief(state, sweep.middle, view, np.zeros(6) if keeps_stamp else None)
        self.local_map = LocalMap(view, state.pose, view.voxel_size)
        self._motion.begin(sweep)


def _confirms(found: PoseCandidate, predictions: list[Prediction]) -> bool:
    """Return whether another sensor has measured the step, and the scan has nothing against it.

    A better fit elsewhere would be a look-alike. Only a slip along a weak direction is still worth
    looking for, and after a gap not even that: the last velocity then says nothing.
    """
    may_have_slipped = found.fit.is_weak and not any(each.follows_gap for each in predictions)
    is_borne_out = found.is_as_expected and not may_have_slipped
    is_measured = found.prediction.source is not Source.VELOCITY
    return is_measured and (is_borne_out or found.fit.agreement.is_off_the_map)
