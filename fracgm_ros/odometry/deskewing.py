"""The twist that sweeps are deskewed with, corrected where a registration proves it wrong."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array, exp, invert, log
from fracgm_ros.icp.pair import FINE_SAMPLES, CloudPair
from fracgm_ros.odometry.estimate import PoseEstimate, align_to, with_verdict_of
from fracgm_ros.odometry.local_map import Frame
from fracgm_ros.odometry.sweep import Sweep
from fracgm_ros.settings import Settings

# Voxels by which another twist must move the ends of a sweep to be worth deskewing again.
MIN_DISTORTION = 0.25
# Most times that the twist is corrected from the two halves of one sweep.
CORRECTIONS = 2
# Voxels: the robust scale at which sweeps with and without deskewing are compared.
COMPARISON_SCALE = 0.1
# The log of the ratio of their costs, summed over scans, at which that is decided; and the most
# scans that are compared at one speed.
DECISIVE, MOST_COMPARISONS = 0.3, 8


class Deskewer:
    """Keeps `twist`, the motion within a sweep. `settings` must name a voxel size.

    The twist that is `measured` between two scans is not always that: a sweep shows no sign of
    a rotation that was made during a gap.

    Attributes:
        is_needed: false if the driver has undone the motion already, and kept the points' times.
    """

    def __init__(self, first: Sweep, pose: Array) -> None:
        """Take a track's first sweep, at a 4x4 `pose`."""
        self.twist: Array = np.zeros(6)
        self.is_needed = True
        self._evidence, self._comparisons = 0.0, 0
        self._least_distortion = MIN_DISTORTION
        # An earlier sweep, its pose at its stamp, and its twist if that is known.
        self._earlier: tuple[Sweep, Array, Array | None] = first, pose, None

    def expect(self, told: Array | None) -> Array:
        """Return the twist to deskew the next sweep with; `told` is what priors say."""
        if not self.is_needed:
            return np.zeros(6)
        return self.twist if told is None else told

    def move_by(self, T_new_odom: Array) -> None:
        """Follow the track into a new frame."""
        sweep, pose, twist = self._earlier
        self._earlier = sweep, T_new_odom @ pose, twist

    def middle_of(self, sweep: Sweep) -> float:
        """Return the seconds after its stamp at which a sweep's frame is taken."""
        return sweep.middle if self.is_needed else 0.0

    def reconsider(
        self,
        sweep: Sweep,
        estimate: PoseEstimate,
        measured: Array,
        predicted: Array,
        settings: Settings,
    ) -> PoseEstimate | None:
        """Align two sweeps as they are, and deskewed. If the track must start over, return how.

        That is so after its first two sweeps, whose twist was unknown, and whenever the evidence
        for deskewing changes sides. The estimate's reference is then the earlier sweep.
        """
        earlier, pose, twist = self._earlier
        if abs(self._evidence) > DECISIVE or not (sweep.duration and earlier.duration):
            return None
        # With no twist known, both frames are off the stamp alike.
        middle = 0.0 if twist is None else self.middle_of(sweep)
        at_stamp = estimate.pose @ exp(-middle * measured)
        distortion = _distortion(sweep, measured, estimate, settings)
        if distortion <= self._least_distortion:
            self._earlier = sweep, at_stamp, measured
            return None
        if twist is not None and _distorts(sweep, measured - predicted, estimate, settings):
            return None  # The motion has changed, so the twist within the sweep is not known.

        def aligned(before: Array, after: Array) -> PoseEstimate:
            placed = pose @ exp(earlier.middle * before)
            frame = Frame(earlier.scan(before, settings), placed, estimate.reference.covariance)
            start = at_stamp @ exp(sweep.middle * after)
            found = align_to(frame, sweep.scan(after, settings), start, start, 2, settings)
            return with_verdict_of(estimate.registration, found)

        as_given = aligned(np.zeros(6), np.zeros(6))
        deskewed = aligned(measured if twist is None else twist, measured)
        evidence = math.log(_cost(as_given, settings) / _cost(deskewed, settings))
        self._evidence += min(max(evidence, -DECISIVE), DECISIVE)  # One pair never decides.
        self._comparisons += 1
        if self._comparisons % MOST_COMPARISONS == 0:  # Wait for a speed that tells more.
            self._least_distortion = 2 * distortion
        if twist is None:
            self._earlier = (
                (earlier, pose, measured)
                if evidence > -DECISIVE / 2
                else (sweep, as_given.pose, None)
            )
        was_needed, self.is_needed = self.is_needed, self._evidence > -DECISIVE / 2
        if twist is not None and self.is_needed == was_needed:
            return None
        self.twist = measured
        return deskewed if self.is_needed else as_given

    def redo(
        self,
        sweep: Sweep,
        estimate: PoseEstimate,
        used: Array,
        measured: Array,
        predicted: Array,
        settings: Settings,
    ) -> PoseEstimate:
        """Deskew again where the motion was not the `used` one; return what fits best."""
        self.twist = used
        if not (self.is_needed and _distorts(sweep, measured - used, estimate, settings)):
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


def _cost(estimate: PoseEstimate, settings: Settings) -> float:
    """Return the mean Geman-McClure weight that the associated surfels fall short of 1 by."""
    source, target = estimate.scan, estimate.reference.scan
    pair = CloudPair(source.pyramid(settings.voxel_size), target.pyramid(settings.voxel_size))
    poses = pair.centred(estimate.registration.transform)[None]
    fit = pair.align_coarsely(poses, 0, FINE_SAMPLES, [COMPARISON_SCALE])
    return float(1 - fit.num_inliers[0] / (fit.table.shape[1] + 1))


def _twist_between_halves(
    sweep: Sweep, twist: Array, estimate: PoseEstimate, settings: Settings
) -> Array:
    """Return the twist that is left in a sweep after deskewing with `twist`."""
    try:
        early, late = (_aligned(half, estimate, settings) for half in sweep.halves(twist, settings))
    except UnusableScanError:
        return np.zeros(6)
    return log(invert(early.pose) @ late.pose) / (sweep.duration / 2)


def _distorts(sweep: Sweep, twist: Array, estimate: PoseEstimate, settings: Settings) -> bool:
    return _distortion(sweep, twist, estimate, settings) > MIN_DISTORTION


def _distortion(sweep: Sweep, twist: Array, estimate: PoseEstimate, settings: Settings) -> float:
    """Return the voxels by which moving at `twist` shifts the ends of the sweep."""
    radius = estimate.scan.pyramid(settings.voxel_size).radius
    speed = math.hypot(*twist[:3], *radius * twist[3:])
    return speed * sweep.duration / 2 / settings.voxel_size


def _realigned(
    sweep: Sweep, twist: Array, estimate: PoseEstimate, settings: Settings
) -> PoseEstimate:
    return with_verdict_of(
        estimate.registration, _aligned(sweep.scan(twist, settings), estimate, settings)
    )


def _aligned(scan: Scan, estimate: PoseEstimate, settings: Settings) -> PoseEstimate:
    return align_to(estimate.reference, scan, estimate.pose, estimate.pose, 2, settings)
