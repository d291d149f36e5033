"""Motion priors from the robot: a pose from TF, and an orientation from an IMU."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from fracgm_ros.geometry import Array, invert, log
from fracgm_ros.io.pointcloud2 import stamp_seconds
from fracgm_ros.modes.frame_tree import CACHE_TIME, MAX_AGE, FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError, TimeCache

# Seconds. A prior that lags by more is not waited for; across a longer gap a gyro says nothing.
MAX_LAG, MAX_IMU_GAP = 0.1, 0.25


class Gyro:
    """An IMU's orientation: its integrated rates, or the one that it states if it has none."""

    def __init__(self) -> None:
        self.orientations, self.frame = TimeCache(duration=CACHE_TIME), ""
        self._quaternion: tuple[float, ...] = (0.0, 0.0, 0.0, 1.0)
        self._rates = (0.0, 0.0, 0.0)
        self._has_rates = False
        self.starts = 0  # Orientations from before and after a new start share no frame.

    def add(self, message: Any) -> None:
        """Take a sensor_msgs/Imu. One without finite values is ignored."""
        stamp, w, q = stamp_seconds(message), message.angular_velocity, message.orientation
        rates, stated = (w.x, w.y, w.z), (q.x, q.y, q.z, q.w)
        if not math.isfinite(sum(rates)):
            return
        has_rates = self._has_rates or (any(rates) and message.angular_velocity_covariance[0] >= 0)
        stamps = self.orientations.stamps
        seconds = stamp - stamps[-1] if stamps else 0.0
        if abs(seconds) > MAX_IMU_GAP:
            self.orientations.clear()
            self.starts, seconds = self.starts + 1, 0.0
        elif stamps and seconds <= 0:
            return
        if has_rates:
            angles = [(a + b) / 2 * seconds for a, b in zip(self._rates, rates, strict=True)]
            self._quaternion = _turned(self._quaternion, *angles)
        elif message.orientation_covariance[0] >= 0 and abs(math.hypot(*stated) - 1) < 0.01:
            self._quaternion = stated
        self._rates, self._has_rates = rates, has_rates
        self.frame = frame_name(message.header.frame_id)
        self.orientations.insert(stamp, (0.0, 0.0, 0.0, *self._quaternion))


class Priors:
    """Gives each scan the keywords of `Odometry.add`. What is missing costs one warning."""

    def __init__(self, tree: FrameTree, warn: Callable[[str], object]) -> None:
        self._tree, self._warn, self.gyro = tree, warn, Gyro()
        self._warned: set[str] = set()
        self._gyro_starts = 0

    def are_imminent(self, scan: StampedCloud, settings: NodeSettings) -> bool:
        """Return whether a prior lags so little that it is worth waiting for."""
        frame, stamps = frame_name(settings.prior_frame), self.gyro.orientations.stamps
        lags = [_sweep_of(scan)[1] - stamps[-1]] if stamps else []
        if frame and self._tree.joins(frame, scan.frame):
            lags.append(scan.stamp - self._tree.newest(frame, scan.frame))
        return any(0 < lag <= MAX_LAG for lag in lags)

    def of(self, scan: StampedCloud, settings: NodeSettings) -> dict[str, Array]:
        """Return those of `prior`, `rotation_prior` and `angular_velocity` that are known."""
        found = {}
        if frame := frame_name(settings.prior_frame):
            try:
                found["prior"] = self._tree.look_up_near(frame, scan.frame, scan.stamp)
            except FrameError as error:
                self._warn_once(f"prior_frame {frame!r}", error)
        if self.gyro.orientations.stamps:
            try:
                found.update(self._from_gyro(scan))
            except FrameError as error:
                self._warn_once("the IMU", error)
        return found

    def _from_gyro(self, scan: StampedCloud) -> dict[str, Array]:
        gyro = self.gyro
        T_imu_sensor = self._tree.look_up_near(gyro.frame or scan.frame, scan.frame, scan.stamp)
        start, end = _sweep_of(scan)
        at_stamp, first, last = (
            gyro.orientations.at(stamp, MAX_AGE) @ T_imu_sensor
            for stamp in (scan.stamp, start, end)
        )
        found = (
            {"angular_velocity": log(invert(first) @ last)[3:] / (end - start)}
            if end > start
            else {}
        )
        is_continuous, self._gyro_starts = gyro.starts == self._gyro_starts, gyro.starts
        return {**found, "rotation_prior": at_stamp[:3, :3]} if is_continuous else found

    def _warn_once(self, source: str, error: FrameError) -> None:
        if source not in self._warned:
            self._warned.add(source)
            self._warn(f"going on without a prior from {source} while it is missing: {error}")


def _sweep_of(scan: StampedCloud) -> tuple[float, float]:
    """Return the stamps of a scan's first and last point."""
    first, last = scan.time_span
    return scan.stamp + first, scan.stamp + last


def _turned(quaternion: tuple[float, ...], x: float, y: float, z: float) -> tuple[float, ...]:
    """Return a quaternion (x, y, z, w) after a rotation vector in its own frame."""
    angle = math.hypot(x, y, z)
    scale, w = (math.sin(angle / 2) / angle if angle else 0.5), math.cos(angle / 2)
    (a, b, c, d), x, y, z = quaternion, scale * x, scale * y, scale * z
    return (
        d * x + a * w + b * z - c * y,
        d * y - a * z + b * w + c * x,
        d * z + a * y - b * x + c * w,
        d * w - a * x - b * y - c * z,
    )
