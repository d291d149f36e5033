"""The way of IMU messages to a track, which may run on another thread, and of findings back."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fracgm_ros.geometry import Array, log, rigid
from fracgm_ros.io.imu import ImuSample, read_imu_message
from fracgm_ros.io.trajectories import poses_from_rows
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.priors import MAX_LAG
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError
from fracgm_ros.tracking.imu import Imu
from fracgm_ros.tracking.imu_stream import MOST_SAMPLES, ImuStream
from fracgm_ros.tracking.inertial_belief import InertialBelief


class ImuFeed:
    """Collects messages. Only jobs change `imu`, which all tracks share.

    Attributes:
        recent: the same samples, for the caller's own thread.
        said: findings and warnings that have not been passed on, each with whether it warns.
    """

    def __init__(self, tree: FrameTree) -> None:
        self._tree, self._frame, self.imu = tree, "", Imu()
        self.said: deque[tuple[str, bool]] = deque()
        self.imu.log = lambda text: self.said.append((text, False))
        self.imu.warn = lambda text: self.said.append((text, True))
        self.recent = ImuStream(lambda _: None)
        self._waiting: deque[ImuSample] = deque(maxlen=MOST_SAMPLES)
        self._has_rates, self._lacks_mount = False, False
        self._stated: tuple[float, Array] | None = None

    def add(self, message: Any) -> None:
        """Take a sensor_msgs/Imu."""
        sample, self._frame = read_imu_message(message), frame_name(message.header.frame_id)
        self._has_rates = self._has_rates or bool(np.nan_to_num(sample.angular_velocity).any())
        if not self._has_rates:
            sample = self._from_orientation(message, sample)
        self._waiting.append(sample)
        self.recent.add(*sample)

    def is_imminent(self, scan: StampedCloud) -> bool:
        """Return whether the samples of a sweep's end are missing, and worth waiting for."""
        offset = self.imu.calibration.offset
        lag = scan.stamp + scan.time_span[1] + offset - self.recent.newest
        return 0 < lag <= MAX_LAG + max(offset, 0.0)

    def job(
        self, scan: StampedCloud, step: Callable[[], ModeResult], T_scan_view: Array | None = None
    ) -> Job:
        """Return the job that brings `imu` up to date, and takes the `step` of a track that has it.

        `T_scan_view` is the 4x4 pose of the frame that the track gets the points in, if another.
        """
        mount = self._mount(scan) if self.recent else None
        if mount is not None and T_scan_view is not None:
            mount = T_scan_view[:3, :3].T @ mount

        def run() -> ModeResult:
            if mount is not None:
                self.imu.mount(mount)
            for _ in range(len(self._waiting)):
                self.imu.stream.add(*self._waiting.popleft())
            return replace(step(), inertial=InertialBelief.of(self.imu, T_scan_view))

        return Job(scan, run)

    def _mount(self, scan: StampedCloud) -> Array:
        """Return the 3x3 ``R_scan_imu`` by TF; without that, the scan's own axes."""
        with suppress(FrameError):
            frame = self._frame or scan.frame
            return self._tree.look_up_near(scan.frame, frame, scan.stamp)[:3, :3]
        if not self._lacks_mount:
            self._lacks_mount = True
            text = f"TF does not join the IMU's frame {self._frame!r} to {scan.frame!r}"
            self.said.append((f"{text}; their rotation will be found from the data", False))
        return np.eye(3)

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
