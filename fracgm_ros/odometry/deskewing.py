"""The twist that sweeps are deskewed with, corrected where a registration proves it wrong."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array, invert, screw
from fracgm_ros.odometry.local_map import Frame
from fracgm_ros.odometry.locator import Fix
from fracgm_ros.odometry.motion import twist_of
from fracgm_ros.odometry.sweep import Sweep
from fracgm_ros.registration.local import Alignment, align
from fracgm_ros.settings import Settings

# Voxels by which another twist must move the ends of a sweep to be worth deskewing again.
MIN_BEND = 0.25
# Most times that the twist is corrected from the two halves of one sweep.
CORRECTIONS = 2
# Two sweeps that are bent alike agree about as well as when both are straight.
FIRST_PAIR_TOLERANCE = 0.95


class Straightener:
    """Keeps `twist`, the motion within a sweep. `settings` must name a voxel size.

    The twist that is `measured` between two scans is not always that: a sweep shows no sign of
    a turn that was made during a gap.
    """

    def __init__(self, first: Sweep) -> None:
        self.twist: Array = np.zeros(6)
        self._bent_first = first if first.duration else None

    def redo_first_pair(
        self, second: Sweep, fix: Fix, measured: Array, settings: Settings
    ) -> Fix | None:
        """Deskew a track's first two sweeps, now that a twist is known; None for later ones."""
        first, self._bent_first = self._bent_first, None
        if first is None:
            return None
        pose = fix.reference.pose @ screw(first.middle * measured)
        frame = Frame(first.scan(measured, settings), pose, fix.reference.covariance)
        again = _realigned(second, measured, fix._replace(reference=frame), settings)
        if again.alignment.agreement < FIRST_PAIR_TOLERANCE * fix.alignment.agreement:
            return None
        self.twist = measured
        return again

    def redo(
        self, sweep: Sweep, fix: Fix, measured: Array, predicted: Array, settings: Settings
    ) -> Fix:
        """Deskew again where the motion has changed; return the fix that agrees best."""
        if not _bends(sweep, measured - self.twist, fix, settings):
            self.twist = measured
            return fix
        twist = measured
        for attempt in range(1 + CORRECTIONS):
            again = _realigned(sweep, twist, fix, settings)
            if again.alignment.agreement > fix.alignment.agreement:
                fix, self.twist = again, twist
            elif attempt:
                break
            left = _twist_between_halves(sweep, self.twist, fix, settings)
            if not _bends(sweep, left, fix, settings):
                break
            twist = self.twist + left
        # A bent keyframe would pass its bend on for ever; steady motion is the better witness.
        if not _bends(sweep, measured - predicted, fix, settings):
            self.twist = measured
        return fix


def _twist_between_halves(sweep: Sweep, twist: Array, fix: Fix, settings: Settings) -> Array:
    """Return the twist that is left in a sweep after deskewing with `twist`."""
    try:
        early, late = (_aligned(half, fix, settings) for half in sweep.halves(twist, settings))
    except UnusableScanError:
        return np.zeros(6)
    return twist_of(invert(early.transform) @ late.transform) / (sweep.duration / 2)


def _bends(sweep: Sweep, twist: Array, fix: Fix, settings: Settings) -> bool:
    """Return whether moving at `twist` bends the sweep noticeably."""
    radius = fix.scan.pyramid(settings.voxel_size).radius
    speed = math.hypot(*twist[:3], *radius * twist[3:])
    return speed * sweep.duration / 2 > MIN_BEND * settings.voxel_size


def _realigned(sweep: Sweep, twist: Array, fix: Fix, settings: Settings) -> Fix:
    scan = sweep.scan(twist, settings)
    return fix._replace(scan=scan, alignment=_aligned(scan, fix, settings))


def _aligned(scan: Scan, fix: Fix, settings: Settings) -> Alignment:
    cloud, reference = (s.pyramid(settings.voxel_size) for s in (scan, fix.reference.scan))
    return align(cloud, reference, fix.alignment.transform, fix.alignment.transform, level=2)
