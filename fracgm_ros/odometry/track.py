"""One unbroken chain of scans: predict, locate, straighten, and keep."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.cloud.cleaning import bulk_size
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array, invert, nearest_rotation, rigid, screw
from fracgm_ros.odometry.clock import Clock
from fracgm_ros.odometry.deskewing import Straightener
from fracgm_ros.odometry.extrinsics import FrameState, state_of_base
from fracgm_ros.odometry.local_map import Frame, LocalMap, outgrows_keyframe
from fracgm_ros.odometry.locator import Fix, Prediction, locate
from fracgm_ros.odometry.motion import twist_of
from fracgm_ros.odometry.sweep import Sweep, require_surfaces
from fracgm_ros.registration.result import UNKNOWN_VARIANCE, Registration, Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.validation.tracking import RecentSteps

# The automatic voxel size is chosen anew once the scans' size has changed by this factor.
RESCALE_FACTOR = 1.7
# Patches facing a direction with which one step measures the velocity along it. With fewer, up
# to so many steps are averaged: the last shapes before a bare corridor are seen poorly.
FIRM_HOLD, MOST_AVERAGED = 100.0, 10
# A sweep whose motion changed halfway stays bent, fits poorly, and would mislead as a keyframe.
# When more than this many in a row fit poorly, it is the scene that has changed.
MOST_BENT = 2


class Track:
    """Scans placed in one frame. `state` is the last accepted scan's, at its stamp."""

    def __init__(self, first: Sweep, pose: Array, covariance: Array, settings: Settings) -> None:
        """Begin with a sweep at a 4x4 `pose`. Raises UnusableScanError."""
        self._twist = np.zeros(6)  # the mean between the last two scans
        self._steps = self._misfits = 0
        self._straightener = Straightener(first)
        scan = first.scan(self._straightener.twist, settings)
        self.voxel_size = settings.voxel_size or scan.natural_voxel()
        require_surfaces(scan.pyramid(self.voxel_size))
        self._size = bulk_size(scan.points)
        self._last, self._middle = Frame(scan, pose, covariance), first.middle
        self._map, self._recent = LocalMap(self._last), RecentSteps()
        self.clock = Clock(first)
        self.state = without_twist(pose, covariance)

    def extend(
        self, sweep: Sweep, seconds: float, settings: Settings, watch: Stopwatch
    ) -> Registration:
        """Add a sweep stamped `seconds` after the last one. Raises UnusableScanError.

        Nothing changes unless it is accepted.
        """
        # From the middle of one sweep to the middle of the next.
        seconds = max(seconds + sweep.middle - self._middle, seconds / 2)
        chosen = settings if settings.voxel_size else settings.updated(voxel_size=self.voxel_size)
        with watch.stage("surfaces"):
            scan = sweep.scan(self._straightener.twist, settings)
            radius = scan.pyramid(chosen.voxel_size).radius
        pose = self._last.pose @ screw(seconds * self._twist)
        if settings.reference == "scan":
            self._map = LocalMap(self._last)
        keyframe = self._map.nearest(pose, radius)
        prediction = Prediction(pose, seconds, keyframe, self._last)
        fix = locate(scan, prediction, self._recent, chosen, watch)
        if isinstance(fix, Registration):
            return fix
        keyframe_failed = fix.reference is not keyframe
        with watch.stage("deskew"):
            fix = self._straighten(sweep, fix, seconds, chosen)
        misfits = sweep.duration > 0 and not self._recent.is_sound(fix.alignment, predicted=True)
        self._misfits = self._misfits + 1 if misfits else 0
        bent = 0 < self._misfits <= MOST_BENT
        registration = self._keep(sweep, fix, seconds)
        self.voxel_size = chosen.voxel_size
        if keyframe_failed or (outgrows_keyframe(fix.alignment, self.voxel_size) and not bent):
            self._map.add(self._last, radius, self.voxel_size)
        if not settings.voxel_size:
            self._follow_scale(fix.scan)
        return registration

    def _straighten(self, sweep: Sweep, fix: Fix, seconds: float, settings: Settings) -> Fix:
        measured = self._twist_to(fix.pose, seconds)
        if straight := self._straightener.redo_first_pair(sweep, fix, measured, settings):
            self._last, self._map = straight.reference, LocalMap(straight.reference)
            return straight
        return self._straightener.redo(sweep, fix, measured, self._twist, settings)

    def _follow_scale(self, scan: Scan) -> None:
        """Choose the voxel size anew where the scene has widened or narrowed."""
        size = bulk_size(scan.points)
        if max(size, self._size) > RESCALE_FACTOR * min(size, self._size):
            self.voxel_size, self._size = scan.natural_voxel(), size

    def _follow_speed(self, measured: Array, hold: Array) -> None:
        """Take the measured twist; but where little holds the pose, average the velocity."""
        self._steps += 1
        patches, directions = np.linalg.eigh(hold)
        gains = np.clip(patches / FIRM_HOLD, 1 / min(self._steps, MOST_AVERAGED), 1.0)
        change = directions * gains @ directions.T @ (measured - self._twist)[:3]
        self._twist = np.concatenate([self._twist[:3] + change, measured[3:]])

    def _twist_to(self, pose: Array, seconds: float) -> Array:
        return twist_of(invert(self._last.pose) @ pose) / seconds

    def _keep(self, sweep: Sweep, fix: Fix, seconds: float) -> Registration:
        """Make the fix the last frame; return its registration to the one before."""
        found, reference, previous = fix.alignment, fix.reference, self._last
        pose = rigid(nearest_rotation(fix.pose[:3, :3]), fix.pose[:3, 3])
        own = _turned(found.covariance, reference.pose)
        inherited = FrameState(reference.pose, reference.covariance)
        covariance = own + state_of_base(inherited, invert(found.transform), np.eye(4)).covariance
        self._follow_speed(self._twist_to(pose, seconds), found.hold)
        self._last, self._middle = Frame(fix.scan, pose, covariance), sweep.middle
        self._recent.remember(found)
        self.clock.advance(sweep.stamp)

        at_stamp = pose @ screw(-sweep.middle * self._straightener.twist)
        twist_covariance = _turned(own, invert(pose)) / seconds**2
        self.state = FrameState(at_stamp, covariance, self._twist, twist_covariance)
        if self.clock.frozen:
            self.state = without_twist(at_stamp, covariance)
        carried = f"; the prediction carries {found.free_motions}, which no surface holds"
        return replace(
            fix.verdict,
            reason=fix.verdict.reason + (carried if found.free else ""),
            transform=invert(previous.pose) @ pose,
            covariance=_turned(own, invert(previous.pose)),
            overlap=found.overlap,
            rmse=found.rmse,
        )


def _turned(covariance: Array, T_new_old: Array) -> Array:
    """Return a pose's 6x6 covariance in the axes of a new parent frame."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = T_new_old[:3, :3]
    turned: Array = both @ covariance @ both.T
    return turned


def without_twist(pose: Array, covariance: Array) -> FrameState:
    """Return the state of a frame whose twist is unknown."""
    return FrameState(pose, covariance, np.zeros(6), UNKNOWN_VARIANCE * np.eye(6))
