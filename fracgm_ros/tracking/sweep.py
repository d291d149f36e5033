"""One revolution of the sensor, and what other sensors say of it, as `add` was given it."""

from __future__ import annotations

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.cleaning import SIZE_SAMPLE, even_sample, valid_with_times
from fracgm_ros.cloud.planar import levelling, lies_in_xy_plane
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import (
    Array,
    as_numbers,
    as_point,
    as_points,
    as_rotation,
    as_transform,
    transform_points,
)
from fracgm_ros.settings import Settings

# Seconds. Point times farther from the stamp are in another unit, or on another clock.
MAX_POINT_TIME = 10.0


class Sweep:
    """A sweep is registered in the sensor's frame at its `middle`, in seconds after the stamp.

    A wrong twist distorts both halves opposite ways there, and so hardly shifts the pose.

    Attributes:
        points: (N, 4) valid points, each with its time in seconds after the middle.
        duration: seconds; 0 if there is nothing to deskew by.
        T_level_scan: the 4x4 rotation that laid a tilted 2D scan on the x-y plane, or None.
        turned: the 3x3 rotation from the scan's axes into those of `points`.
    """

    def __init__(
        self,
        points: ArrayLike,
        stamp: float,
        times: ArrayLike | None,
        settings: Settings,
        prior: ArrayLike | None = None,
        rotation_prior: ArrayLike | None = None,
        angular_velocity: ArrayLike | None = None,
    ) -> None:
        is_number = isinstance(stamp, int | float | np.integer | np.floating)
        if not (is_number and math.isfinite(stamp)):
            raise ValueError(f"stamp must be a finite number of seconds, got {stamp!r}")
        self.stamp, given = float(stamp), as_points(points, "points")
        self.fingerprint, self._given = even_sample(given, SIZE_SAMPLE).tobytes(), len(given)
        self.prior = None if prior is None else as_transform(prior, "prior")
        self.rotation_prior = (
            None if rotation_prior is None else as_rotation(rotation_prior, "rotation_prior")
        )
        self.angular_velocity = (
            None if angular_velocity is None else as_point(angular_velocity, "angular_velocity")
        )
        self.middle = self.duration = 0.0
        offsets = np.empty(0)
        if times is not None:
            seconds, first, last = _checked_times(times, len(given))
            if settings.deskew and first < last:
                self.middle, self.duration = (first + last) / 2, last - first
                offsets = seconds - self.middle
        # The ranges and the body box hold where each point was measured, so before deskewing.
        self.points = valid_with_times(given, offsets, settings)
        self.turned = np.eye(3)
        self.T_level_scan = levelling(self.points[:, :3])
        if self.T_level_scan is not None:
            self.turn(self.T_level_scan)
            self.points[:, 2] = 0.0
        self.is_2d = lies_in_xy_plane(self.points[:, :3])

    def turn(self, T_new_scan: Array) -> None:
        """Express the points and the priors in a rotated frame."""
        rotation = T_new_scan[:3, :3]
        self.turned = rotation @ self.turned
        self.points[:, :3] = transform_points(T_new_scan, self.points[:, :3])
        self.prior = None if self.prior is None else self.prior @ T_new_scan.T
        if self.rotation_prior is not None:
            self.rotation_prior = self.rotation_prior @ rotation.T
        if self.angular_velocity is not None:
            self.angular_velocity = rotation @ self.angular_velocity

    def with_points(self, points: Array) -> Sweep:
        """Return the sweep with other (N, 4) points."""
        other = copy.copy(self)
        other.points = points
        return other

    def with_direction(self, direction: int) -> Sweep:
        """Return the sweep as stated (1), with no motion in it (0), or reversed in time (-1)."""
        if direction == 1 or not self.duration:
            return self
        other = self.with_points(self.points * (1, 1, 1, direction) if direction else self.points)
        other.middle, other.duration = abs(direction) * self.middle, abs(direction) * self.duration
        return other

    def scan(self, settings: Settings, points: Array | None = None) -> Scan:
        """Return its own or other (N, 3+) points as the global search takes them."""
        scan = Scan((self.points if points is None else points)[:, :3], settings, crop=False)
        scan.count_given(self._given)
        return scan


def _checked_times(value: ArrayLike, count: int) -> tuple[Array, float, float]:
    """Return a new array of times, the first and the last. A point without one gets the middle."""
    times = as_numbers(value, "times").astype(np.float64)
    if times.shape != (count,):
        raise ValueError(f"times must have shape ({count},), one for each point, got {times.shape}")
    known = np.isfinite(times)
    valid = times if known.all() else times[known]
    first, last = (float(valid.min()), float(valid.max())) if len(valid) else (0.0, 0.0)
    if first < last and max(-first, last) > MAX_POINT_TIME:
        raise ValueError(f"times must be seconds after the stamp, got {first:g} to {last:g}")
    times[~known] = (first + last) / 2
    return times, first, last
