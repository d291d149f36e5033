"""The life of a track: its start, scans to skip, being lost, and recovery."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.odometry.step import Step, TrackedScan, in_callers_frame
from fracgm_ros.odometry.track import Track
from fracgm_ros.registration.result import UNKNOWN_VARIANCE, Registration, Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.belief import LEAST_COVARIANCE
from fracgm_ros.tracking.imu import Imu
from fracgm_ros.tracking.state import TWIST
from fracgm_ros.tracking.sweep import Sweep


class Odometry:
    """Follows a sensor through a stream of scans, across gaps and sudden turns.

    Args:
        voxel_size: edge of the finest voxel grid; None or 0 chooses it from the data.
        settings: any other field of `Settings`, such as ``reference="scan"``.

    Attributes:
        settings: the `Settings` in use. New ones may be assigned between two scans.
        imu: what has been found out about the IMU, such as its `calibration`.
    """

    def __init__(self, voxel_size: float | None = None, **settings: Any) -> None:
        self.settings = Settings().updated(voxel_size=voxel_size, **settings)
        self.imu = Imu()
        self.reset()

    def reset(self) -> None:
        """Forget the track: the next usable scan is at the identity."""
        self.track: Track | None = None
        self._spare: Track | None = None  # begun while lost, in case the old place is gone
        self._rejections = 0

    def add_imu(
        self,
        stamp: float,
        angular_velocity: ArrayLike,
        linear_acceleration: ArrayLike | None = None,
    ) -> None:
        """Take one sample of an IMU. Give those up to a sweep's end before its `add`.

        The IMU has no weight until it agrees with the scans. Other units (deg/s, g), other axes
        and a clock offset of up to 0.2 s are found from the data. A faulty sample is no error.

        Args:
            stamp: seconds.
            angular_velocity: (3,) rad/s in the scan's axes.
            linear_acceleration: (3,) m/s^2, pointing up at rest; None for a gyro alone.

        Raises:
            ValueError: for an argument of the wrong type or shape.
        """
        self.imu.stream.add(stamp, angular_velocity, linear_acceleration)

    def add(
        self,
        points: ArrayLike,
        stamp: float,
        times: ArrayLike | None = None,
        *,
        prior: ArrayLike | None = None,
        rotation_prior: ArrayLike | None = None,
        angular_velocity: ArrayLike | None = None,
    ) -> Step:
        """Place one scan. Data that cannot be placed is no error: the step says why.

        Args:
            points: (N, 3) or a 2D scanner's (N, 2), in the sensor's frame.
                They are neither changed nor kept.
            stamp: seconds.
            times: (N,) seconds after `stamp`, negative before it, at which each was measured.
            prior: the sensor's 4x4 pose at `stamp` from another source, such as wheels, in any
                frame that drifts slowly. Only its change between two scans counts.
            rotation_prior: likewise its 3x3 orientation alone, as from an IMU.
            angular_velocity: (3,) rad/s in the sensor's frame during the sweep, for deskewing.

        Raises:
            ValueError: for an argument of the wrong type, shape or unit.
        """
        watch, priors = Stopwatch(), (prior, rotation_prior, angular_velocity)
        sweep = Sweep(points, stamp, times, self.settings, *priors)
        return in_callers_frame(self.add_sweep(sweep, watch), sweep, is_odometry=True)

    @property
    def latest(self) -> TrackedScan | None:
        """The last scan that was not skipped, with its points. For the package's own use."""
        return self.track.latest if self.track else None

    def add_sweep(self, sweep: Sweep, watch: Stopwatch) -> Step:
        """Do the work of `add`, in the sweep's own axes. For the package's own use."""
        settings, old, skipped = self.settings, self.track, False
        try:
            if old is None or _starts_again(old, sweep, settings):
                result = self._begin(sweep, settings, watch)
            elif (seconds := old.clock.seconds_to(sweep)) > 0:
                result = old.extend(sweep, seconds, settings, watch)
            else:
                result, skipped = Registration(False, _why_skipped(seconds)), True
        except UnusableScanError as error:
            result = Registration(False, f"the scan {error}")
        restarted = old is not None and self.track is not old

        if not result.accepted and not skipped:
            self._rejections += 1
            result = self._recover(sweep, settings, watch) or result
        if result.accepted:
            self._rejections, self._spare = 0, None
        track, unknown = self.track, UNKNOWN_VARIANCE * np.eye(6)
        self.imu.latest = None if skipped or track is None else (sweep, track.latest.belief)
        is_lost, result = self._rejections >= settings.lost_after, watch.stamp(result)
        poses = np.eye(4), unknown, np.zeros(6), unknown.copy()
        step = Step(
            result.accepted, result.reason, sweep.stamp, *poses, result, is_lost, restarted, skipped
        )
        if track is None:
            return step
        accepted, latest, state = track.accepted, track.latest.belief, track.accepted.state
        if track.length > 1 and not track.clock.frozen:
            twist_covariance = state.covariance[TWIST, TWIST] + LEAST_COVARIANCE
            step = replace(step, twist=state.twist.copy(), twist_covariance=twist_covariance)
        return replace(
            step,
            pose=accepted.pose.copy(),
            covariance=accepted.covariance.copy(),
            deskewed=bool(result.accepted and accepted.view and accepted.view.sweep.duration),
            estimate=None if skipped else latest.pose.copy(),
            estimate_covariance=None if skipped else latest.covariance.copy(),
        )

    def _begin(self, sweep: Sweep, settings: Settings, watch: Stopwatch) -> Registration:
        with watch.stage("surfaces"):
            self.track = Track(sweep, np.eye(4), LEAST_COVARIANCE.copy(), settings, self.imu)
        return Registration(
            True,
            "the first scan of a track defines its frame",
            confidence=1.0,
            covariance=LEAST_COVARIANCE.copy(),
            overlap=1.0,
            rmse=0.0,
            voxel_size=self.track.local_map.voxel_size,
        )

    def _recover(self, sweep: Sweep, settings: Settings, watch: Stopwatch) -> Registration | None:
        """Once lost, go on in a new map of the scans that miss the track but fit each other.

        Where other sensors tell where that map begins, it does so at once: scans drift less.
        """
        track, spare, is_lost = self.track, self._spare, self._rejections >= settings.lost_after
        if track is None or not (is_lost or track.latest.is_carried):
            return None
        if spare is not None and (seconds := spare.clock.seconds_to(sweep)) > 0:
            result = spare.extend(sweep, seconds, settings, watch)
            if result.accepted and self._rejections <= settings.lost_after:
                return None
            if result.accepted:
                self.track = spare
                origin = "the last good pose, without the motion while lost"
                origin = "where the prior has led" if track.latest.is_carried else origin
                return replace(result, reason=f"recovered from {origin}; {result.reason}")
        with suppress(UnusableScanError):
            if track.latest.is_carried:
                start = track.latest.belief.pose, track.latest.belief.state.pose_covariance()
            else:
                start = track.accepted.pose, UNKNOWN_VARIANCE * np.eye(6)
            self._spare = Track(sweep, *start, settings, self.imu)
        return None


def _starts_again(track: Track, sweep: Sweep, settings: Settings) -> bool:
    """Return whether time has jumped back. One bad stamp, ahead or behind, is no such jump.

    A track also starts again if it has seen only a few flat scans, and now a 3D one: a 3D lidar
    may return one level ring, but a 2D scanner never returns more.
    """
    if track.sensor.is_2d and not sweep.is_2d and track.length < settings.lost_after:
        return len(sweep.points) > 0
    track.retract_stamp(sweep.stamp)
    if not track.clock.jumps_back(sweep.stamp):
        return False
    return not (track.clock.may_be_one_bad_stamp(sweep) and track.continues_with(sweep))


def _why_skipped(seconds: float) -> str:
    fault = f"{-seconds:.3g} s older than" if seconds else "the same as"
    return f"skipped: the stamp is {fault} the last accepted scan's"
