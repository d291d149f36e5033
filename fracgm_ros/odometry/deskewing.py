"""The twist that sweeps are deskewed with, corrected where a registration proves it wrong."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array, invert, screw, twist_of
from fracgm_ros.odometry.estimate import PoseEstimate, align_to, with_verdict_of
from fracgm_ros.odometry.local_map import Frame
from fracgm_ros.odometry.sweep import Sweep
from fracgm_ros.settings import Settings

# Voxels by which another twist must move the ends of a sweep to be worth deskewing again.
MIN_DISTORTION = 0.25
# Most times that the twist is corrected from the two halves of one sweep.
CORRECTIONS = 2
# Two sweeps that are distorted alike fit about as well as when both are deskewed.
FIRST_PAIR_TOLERANCE = 0.95


class Deskewer:
    """Keeps `twist`, the motion within a sweep. `settings` must name a voxel size.

    The twist that is `measured` between two scans is not always that: a sweep shows no sign of
    a rotation that was made during a gap.
    """

    def __init__(self, first: Sweep) -> None:
        self.twist: Array = np.zeros(6)
        self._raw_first = first if first.duration else None

    def redo_first_pair(
        self, second: Sweep, estimate: PoseEstimate, measured: Array, settings: Settings
    ) -> PoseEstimate | None:
        """Deskew a track's first two sweeps, now that a twist is known; None for later ones."""
        first, self._raw_first = self._raw_first, None
        if first is None:
            return None
        pose = estimate.reference.pose @ screw(first.middle * measured)
        frame = Frame(first.scan(measured, settings), pose, estimate.reference.covariance)
        again = _realigned(second, measured, estimate._replace(reference=frame), settings)
        if again.quality.inlier_ratio < FIRST_PAIR_TOLERANCE * estimate.quality.inlier_ratio:
            return None
        self.twist = measured
        return again

    def redo(
        self,
        sweep: Sweep,
        estimate: PoseEstimate,
        measured: Array,
        predicted: Array,
        settings: Settings,
    ) -> PoseEstimate:
        """Deskew again where the motion has changed; return the estimate that fits best."""
        if not _distorts(sweep, measured - self.twist, estimate, settings):
            self.twist = measured
            return estimate
        twist = measured
        for attempt in range(1 + CORRECTIONS):
            again = _realigned(sweep, twist, estimate, settings)
            if again.quality.inlier_ratio > estimate.quality.inlier_ratio:
                estimate, self.twist = again, twist
            elif attempt:
                break
            left = _twist_between_halves(sweep, self.twist, estimate, settings)
            if not _distorts(sweep, left, estimate, settings):
                break
            twist = self.twist + left
        # At constant velocity use the twist between scans, so deskew errors do not propagate.
        if not _distorts(sweep, measured - predicted, estimate, settings):
            self.twist = measured
        return estimate


def _twist_between_halves(
    sweep: Sweep, twist: Array, estimate: PoseEstimate, settings: Settings
) -> Array:
    """Return the twist that is left in a sweep after deskewing with `twist`."""
    try:
        early, late = (_aligned(half, estimate, settings) for half in sweep.halves(twist, settings))
    except UnusableScanError:
        return np.zeros(6)
    return twist_of(invert(early.pose) @ late.pose) / (sweep.duration / 2)


def _distorts(sweep: Sweep, twist: Array, estimate: PoseEstimate, settings: Settings) -> bool:
    """Return whether moving at `twist` distorts the sweep noticeably."""
    radius = estimate.scan.pyramid(settings.voxel_size).radius
    speed = math.hypot(*twist[:3], *radius * twist[3:])
    return speed * sweep.duration / 2 > MIN_DISTORTION * settings.voxel_size


def _realigned(
    sweep: Sweep, twist: Array, estimate: PoseEstimate, settings: Settings
) -> PoseEstimate:
    return with_verdict_of(
        estimate.registration, _aligned(sweep.scan(twist, settings), estimate, settings)
    )


def _aligned(scan: Scan, estimate: PoseEstimate, settings: Settings) -> PoseEstimate:
    return align_to(estimate.reference, scan, estimate.pose, estimate.pose, 2, settings)
