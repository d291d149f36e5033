"""One revolution of the sensor as it was given, and whether a track can begin with it."""

from __future__ import annotations

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.cleaning import SIZE_SAMPLE, blank_excluded, even_sample
from fracgm_ros.cloud.planar import levelling, lies_in_xy_plane
from fracgm_ros.cloud.scan import MIN_SURFELS, Scan, UnusableScanError
from fracgm_ros.cloud.surfel_index import index_surfels
from fracgm_ros.geometry import (
    Array,
    as_numbers,
    as_point,
    as_points,
    as_rotation,
    as_transform,
    exp,
    transform_points,
)
from fracgm_ros.icp.coarse import align_coarsely
from fracgm_ros.icp.pair import INLIER_SCALE
from fracgm_ros.odometry.body import Body
from fracgm_ros.odometry.motion import deskew
from fracgm_ros.settings import Settings
from fracgm_ros.solver.motion import FREE_AXES

# Seconds. Point times farther from the stamp are in another unit, or on another clock.
MAX_POINT_TIME = 10.0
# A cloud that is this much thinner than it is wide lies in one plane.
FLATNESS = 4e-3
# Share of surfels that lie in the plane of a neighbour: over 0.6 in scans, under 0.4 in noise.
MIN_SMOOTHNESS = 0.45


class Sweep:
    """Checked arguments of `Odometry.add`.

    A sweep with times is registered in the sensor's frame at its `middle` (seconds after the
    stamp). A wrong twist distorts both halves opposite ways there, and so hardly shifts the pose.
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
        self.fingerprint = even_sample(given, SIZE_SAMPLE).tobytes()
        self.prior = None if prior is None else as_transform(prior, "prior")
        self.rotation_prior = (
            None if rotation_prior is None else as_rotation(rotation_prior, "rotation_prior")
        )
        # The ranges and the body box hold where each point was measured, so before deskewing.
        self._points = blank_excluded(given, settings)
        self.middle = self.duration = 0.0
        self._axes = FREE_AXES["6dof"]  # along which the points may be moved
        if times is not None:
            self._times, first, last = _checked_times(times, len(given))
            if settings.deskew and first < last:
                self.middle, self.duration = (first + last) / 2, last - first
                self._times -= self.middle
        self.angular_velocity = None
        if angular_velocity is not None:
            self.angular_velocity = as_point(angular_velocity, "angular_velocity")
            if self.rotation_prior is not None:  # Steps run between the middles of sweeps.
                turn = exp(np.concatenate([np.zeros(3), self.middle * self.angular_velocity]))
                self.rotation_prior = self.rotation_prior @ turn[:3, :3]
        # A tilted 2D scan is tracked in a level frame. Steps are given in the caller's.
        self.T_level_scan = levelling(self._points)
        if self.T_level_scan is not None:
            self._turn(self.T_level_scan)
        if self.duration and lies_in_xy_plane(self._points):
            self._axes = FREE_AXES["planar"]

    def _turn(self, T_level_scan: Array) -> None:
        rotation = T_level_scan[:3, :3]
        self._points = transform_points(T_level_scan, self._points) * (1, 1, 0)
        self.prior = None if self.prior is None else self.prior @ T_level_scan.T
        if self.rotation_prior is not None:
            self.rotation_prior = self.rotation_prior @ rotation.T
        if self.angular_velocity is not None:
            self.angular_velocity = rotation @ self.angular_velocity

    def without(self, body: Body) -> tuple[Sweep, Array]:
        """Return the sweep less the points on the body, and the counts for `Body.keep`."""
        rest = copy.copy(self)
        rest._points = self._points.copy()
        return rest, body.blank(rest._points)

    def scan(self, twist: Array, settings: Settings) -> Scan:
        """Return the cloud of a sensor that moved at `twist`. Raises UnusableScanError."""
        points = self._points
        if self.duration and twist.any():
            points = deskew(points, self._times, twist * self._axes)
        scan = Scan(points, settings, crop=False)
        sample = even_sample(scan.points, SIZE_SAMPLE)
        if len(sample) >= MIN_SURFELS and not scan.is_2d and _is_flat(sample):
            raise UnusableScanError(
                "is planar, as of a bare floor, and constrains too few directions; a 2D scanner's "
                "points must be in its own frame"
            )
        return scan

    def halves(self, twist: Array, settings: Settings) -> list[Scan]:
        """Return the earlier and the later half of `scan`, for a sweep that has a duration."""
        points, early = deskew(self._points, self._times, twist * self._axes), self._times < 0
        return [Scan(points[half], settings, crop=False) for half in (early, ~early)]


def require_surfaces(scan: Scan, voxel_size: float) -> None:
    """Raise UnusableScanError unless one half of the surfels fits the other half."""
    cloud = scan.pyramid(voxel_size)
    if scan.is_2d:
        return
    even, odd = (np.ascontiguousarray(cloud.surfels[start::2]) for start in (0, 1))
    index = index_surfels(odd, cloud.voxel_size)
    fit = align_coarsely(
        np.eye(4)[None], even, index, [INLIER_SCALE * cloud.voxel_size], signed=False
    )
    if fit.num_inliers[0] < MIN_SMOOTHNESS * fit.num_in_range[0]:
        raise UnusableScanError("shows no surfaces, only scattered points; check the sensor")


def _is_flat(points: Array) -> bool:
    _, width, thickness = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(thickness < FLATNESS * width)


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
