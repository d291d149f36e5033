"""The way of IMU messages to a track, which may run on another thread, and of findings back."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fracgm_ros.geometry import Array, adjoint, exp, invert, log, mean_rotation, rigid
from fracgm_ros.io.imu import ImuSample, read_imu_message
from fracgm_ros.io.trajectories import poses_from_rows
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError
from fracgm_ros.tracking.imu import Imu
from fracgm_ros.tracking.imu_stream import MAX_LATENESS, MOST_SAMPLES, ImuStream
from fracgm_ros.tracking.inertial import by_force
from fracgm_ros.tracking.inertial_belief import InertialBelief
from fracgm_ros.tracking.motion import HORIZON
from fracgm_ros.tracking.preintegration import preintegrate

# Seconds. Samples that lag by more are not waited for.
MAX_LAG = 0.1
# Seconds of silence after which another frame takes over: twice the longest that samples are late.
SILENCE = 2 * MAX_LATENESS


class ImuFeed:
    """Collects messages. Only jobs give their samples to `imu`, which all tracks share.

    Of several frames on the topic, the first is used. Another takes over if that falls silent; or,
    while it has no weight, if TF joins only the other to the scans.

    Attributes:
        recent: the same samples, for the caller's own thread.
        said: findings and warnings that have not been passed on, each with whether it warns.
    """

    def __init__(self, tree: FrameTree) -> None:
        self._tree, self._scan_frame, self.imu = tree, "", Imu()
        self._frame: str | None = None
        self._fed_frame: str | None = None  # That of the samples in `imu`.
        self._others: dict[str, float] = {}  # Each one's first stamp since `_frame` was heard.
        self.said: deque[tuple[str, bool]] = deque()
        self.imu.log = lambda text: self.said.append((text, False))
        self.imu.warn = lambda text: self.said.append((text, True))
        self.recent = ImuStream(lambda _: None)
        self._waiting: deque[tuple[str, ImuSample]] = deque(maxlen=MOST_SAMPLES)
        self._has_rates = False
        self._stated: tuple[float, Array] | None = None

    def add(self, message: Any) -> None:
        """Take a sensor_msgs/Imu."""
        sample, frame = read_imu_message(message), frame_name(message.header.frame_id)
        if not self._takes(frame, sample.stamp):
            return
        self._has_rates = self._has_rates or bool(np.nan_to_num(sample.angular_velocity).any())
        if not self._has_rates:
            sample = self._from_orientation(message, sample)
        self._waiting.append((frame, sample))
        self.recent.add(*sample)

    def is_imminent(self, scan: StampedCloud) -> bool:
        """Return whether the samples of a sweep's end are missing, and worth waiting for."""
        offset, self._scan_frame = self.imu.calibration.offset, scan.frame
        lag = scan.stamp + scan.time_span[1] + offset - self.recent.newest
        return 0 < lag <= MAX_LAG + max(offset, 0.0) + min(self.recent.delay, MAX_LATENESS)

    def job(
        self, scan: StampedCloud, step: Callable[[], ModeResult], T_scan_view: Array | None = None
    ) -> Job:
        """Return the job that brings `imu` up to date, and takes the `step` of a track that has it.

        `T_scan_view` is the 4x4 pose of the frame that the track gets the points in, if another.
        """
        frame, stated = self._frame, self._mount(scan) if self.recent else None
        mount = np.eye(3) if stated is None else stated
        if T_scan_view is not None:
            mount = T_scan_view[:3, :3].T @ mount

        def run() -> ModeResult:
            for _ in range(len(self._waiting)):
                own, sample = self._waiting.popleft()
                if self._fed_frame not in (None, own):
                    self.imu.reset()
                self._fed_frame = own
                self.imu.stream.add(*sample)
            is_current = frame is not None and frame == self._fed_frame
            if is_current:
                self.imu.mount(mount)
            result = step()
            is_mounted = is_current and stated is not None
            inertial = InertialBelief.of(self.imu, T_scan_view, self._fed_frame or "", is_mounted)
            return replace(result, inertial=inertial)

        return Job(scan, run)

    def motion_since(self, at: InertialBelief) -> tuple[float, Array, Array] | None:
        """Return the seconds from a scan to the newest sample, the 4x4 step, and the twist then.

        An IMU without weight leaves the velocity constant. Far from the scan, None is returned.
        Step and twist are those of the scan's own frame.
        """
        state, known, stream = at.belief.state, at.calibration, self.recent
        start = at.stamp + at.belief.middle + known.offset
        seconds = (newest := stream.newest) - start
        if at.frame != self._frame or not 0 < seconds < HORIZON:
            return None
        rows = stream.covering(start, newest) if at.is_used else None
        step, twist = exp(seconds * state.twist), state.twist
        if rows is not None:
            rows = known.applied(rows, start, at.force_unit, at.turned)
            summed = preintegrate(rows, state.extra[:6], np.array([0.0, seconds]))
            # A 2D track keeps to its plane: there, no axis of its covariance but three is free.
            axes = state.covariance.diagonal()[9:12] > 0
            turn = log(rigid(summed.rotations[1]))[3:] * axes
            shift, velocity = mean_rotation(turn) @ twist[:3] * seconds, twist[:3]
            if at.down() is not None and math.isfinite(summed.delta_velocity[1, 0, 3]):
                shift, velocity = by_force(state, summed, seconds)
            step = rigid(exp(np.append(np.zeros(3), turn))[:3, :3], shift)
            twist = np.append(velocity, summed.rates[1] * axes)
        back = rigid(at.turned.T)
        back = back if at.T_scan_view is None else at.T_scan_view @ back
        step = back @ invert(at.belief.pose) @ state.pose @ step @ invert(back)
        return seconds + at.belief.middle, step, adjoint(back) @ twist

    def _takes(self, frame: str, stamp: float) -> bool:
        """Return whether a message is of the frame that is used, which it may change."""
        kept = self._frame
        if kept is not None and frame != kept:
            if stamp - self._others.setdefault(frame, stamp) > SILENCE:
                why = "has fallen silent"
            elif not self.imu.is_trusted and self._is_joined(frame) and not self._is_joined(kept):
                why = "is not joined to the scans by TF"
            else:
                self.imu.say_once(
                    f"the IMU's topic has two frames: {kept!r} is used and {frame!r} is ignored; "
                    "give each IMU a topic of its own"
                )
                return False
            self.imu.say_once(f"the IMU in {kept!r} {why}; that in {frame!r} is used in its place")
            self.recent, self._has_rates, self._stated = ImuStream(lambda _: None), False, None
        self._frame = frame
        self._others.clear()
        return True

    def _is_joined(self, frame: str) -> bool:
        return bool(self._scan_frame) and self._tree.joins(self._scan_frame, frame)

    def _mount(self, scan: StampedCloud) -> Array | None:
        """Return the 3x3 ``R_scan_imu``, if TF gives it."""
        with suppress(FrameError):
            frame = self._frame or scan.frame
            return self._tree.look_up_near(scan.frame, frame, scan.stamp)[:3, :3]
        text = f"TF does not join the IMU's frame {self._frame!r} to {scan.frame!r}"
        text += "; their rotation will be found from the data"
        self.imu.say_once(text, is_warning=False)
        return None

    def _from_orientation(self, message: Any, sample: ImuSample) -> ImuSample:
        """Return the sample of an IMU that states no rates, with those of its orientations."""
        q, earlier = message.orientation, self._stated
        if (
            message.orientation_covariance[0] < 0
            or not abs(math.hypot(q.x, q.y, q.z, q.w) - 1) < 0.01
        ):
            return sample
        rotation = poses_from_rows(np.array([[0, 0, 0, q.x, q.y, q.z, q.w]]))[0, :3, :3]
        self._stated = sample.stamp, rotation
        if earlier is None or not (seconds := sample.stamp - earlier[0]) > 0:
            return sample._replace(angular_velocity=np.zeros(3))
        rates = log(rigid(earlier[1].T @ rotation))[3:] / seconds
        return ImuSample(sample.stamp - seconds / 2, rates, sample.linear_acceleration)
