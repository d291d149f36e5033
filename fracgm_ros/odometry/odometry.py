"""The life of a track: its start, scans to skip, being lost, and recovery."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.geometry import Array
from fracgm_ros.odometry.extrinsics import FrameState, without_twist
from fracgm_ros.odometry.step import Step, in_callers_frame
from fracgm_ros.odometry.sweep import Sweep
from fracgm_ros.odometry.track import Track
from fracgm_ros.registration.result import UNKNOWN_VARIANCE, Registration, Stopwatch
from fracgm_ros.settings import Settings

# Variance of the first pose. It is exact by definition, but filters invert a covariance.
FIRST_VARIANCE = 1e-12


class Odometry:
    """Follows a sensor through a stream of scans, across gaps and sudden turns.

    Args:
        voxel_size: edge of the finest voxel grid; None or 0 chooses it from the data.
        settings: any other field of `Settings`, such as ``reference="scan"``.

    Attributes:
        settings: the `Settings` in use. New ones may be assigned between two scans.
    """

    def __init__(self, voxel_size: float | None = None, **settings: Any) -> None:
        self.settings = Settings().updated(voxel_size=voxel_size, **settings)
        self.reset()

    def reset(self) -> None:
        """Forget the track: the next usable scan is at the identity."""
        self.track: Track | None = None
        self._spare: Track | None = None  # begun while lost, in case the old place is gone
        self._rejections = 0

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

    def add_sweep(self, sweep: Sweep, watch: Stopwatch) -> Step:
        """Do the work of `add`. For the package's own use, as is `track`."""
        settings = self.settings
        old, skipped = self.track, False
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
            if self._rejections >= settings.lost_after:
                result = self._recover(sweep, settings, watch) or result
        if result.accepted:
            self._rejections, self._spare = 0, None
        return self._step(sweep, watch.stamp(result), restarted, skipped)

    def step_of(self, step: Step, result: Registration) -> Step:
        """Return an accepted step anew, after its track has been moved, with this result."""
        state = self._state()
        pose, covariance = state.pose.copy(), state.covariance.copy()
        return replace(
            step, reason=result.reason, pose=pose, covariance=covariance, registration=result
        )

    def _step(self, sweep: Sweep, result: Registration, restarted: bool, skipped: bool) -> Step:
        state = self._state()
        is_deskewing = self.track is not None and self.track.is_deskewing
        assert state.twist is not None and state.twist_covariance is not None
        return Step(
            result.accepted,
            result.reason,
            sweep.stamp,
            state.pose.copy(),
            state.covariance.copy(),
            state.twist.copy(),
            state.twist_covariance.copy(),
            result,
            lost=self._rejections >= self.settings.lost_after,
            restarted=restarted,
            skipped=skipped,
            deskewed=result.accepted and sweep.duration > 0 and is_deskewing,
        )

    def _state(self) -> FrameState:
        if self.track is None:
            return without_twist(np.eye(4), _variance(UNKNOWN_VARIANCE))
        return self.track.state

    def _begin(self, sweep: Sweep, settings: Settings, watch: Stopwatch) -> Registration:
        with watch.stage("surfaces"):
            self.track = Track(sweep, np.eye(4), _variance(FIRST_VARIANCE), settings)
        return Registration(
            True,
            "the first scan of a track defines its frame",
            confidence=1.0,
            covariance=_variance(FIRST_VARIANCE),
            overlap=1.0,
            rmse=0.0,
            voxel_size=self.track.voxel_size,
        )

    def _recover(self, sweep: Sweep, settings: Settings, watch: Stopwatch) -> Registration | None:
        """Go on from the last good pose once two scans that miss the track fit each other."""
        if self.track is None:
            return None
        spare = self._spare
        with suppress(UnusableScanError):
            if spare is not None and (seconds := spare.clock.seconds_to(sweep)) > 0:
                result = spare.extend(sweep, seconds, settings, watch)
                if result.accepted:
                    self.track = spare
                    note = "recovered from the last good pose, without the motion while lost"
                    return replace(result, reason=f"{note}; {result.reason}")
            self._spare = Track(sweep, self._state().pose, _variance(UNKNOWN_VARIANCE), settings)
        return None


def _starts_again(track: Track, sweep: Sweep, settings: Settings) -> bool:
    """Return whether time has jumped back. One bad stamp, ahead or behind, is no such jump."""
    track.retract_stamp(sweep.stamp)
    if not track.clock.jumps_back(sweep.stamp):
        return False
    return not (track.clock.may_be_one_bad_stamp(sweep) and track.continues_with(sweep, settings))


def _variance(value: float) -> Array:
    return value * np.eye(6)


def _why_skipped(seconds: float) -> str:
    fault = f"{-seconds:.3g} s older than" if seconds else "the same as"
    return f"skipped: the stamp is {fault} the last accepted scan's"
