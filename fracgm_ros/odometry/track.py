"""One unbroken chain of scans: predict, align, validate, deskew, and keep."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.cloud.cleaning import bulk_size
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array, invert, nearest_rotation, rigid, screw, twist_of
from fracgm_ros.odometry.clock import Clock
from fracgm_ros.odometry.deskewing import Deskewer
from fracgm_ros.odometry.estimate import PoseEstimate, Prediction, track_from
from fracgm_ros.odometry.extrinsics import FrameState, state_of_base
from fracgm_ros.odometry.local_map import Frame, LocalMap, outgrows_keyframe
from fracgm_ros.odometry.locator import validate_or_search
from fracgm_ros.odometry.recent_steps import RecentSteps
from fracgm_ros.odometry.sweep import Sweep, require_surfaces
from fracgm_ros.registration.result import UNKNOWN_VARIANCE, Registration, Stopwatch
from fracgm_ros.settings import Settings

# The automatic voxel size is chosen anew once the scans' size has changed by this factor.
RESCALE_FACTOR = 1.7
# Surfels facing a direction with which one step measures the velocity along it. With fewer, up
# to so many steps are averaged: the last shapes before a bare corridor are seen poorly.
FIRM_CONSTRAINT, MOST_AVERAGED = 100.0, 10
# A sweep whose motion changed halfway stays distorted and fits poorly: it makes no keyframe.
# When more than this many in a row fit poorly, it is the scene that has changed.
MAX_DISTORTED = 2


class Track:
    """Scans placed in one frame. `state` is the last accepted scan's, at its stamp."""

    def __init__(self, first: Sweep, pose: Array, covariance: Array, settings: Settings) -> None:
        """Begin with a sweep at a 4x4 `pose`. Raises UnusableScanError."""
        self._twist = np.zeros(6)  # the mean between the last two scans
        self._steps = self._poor_fits = 0
        self._deskewer = Deskewer(first)
        scan = first.scan(self._deskewer.twist, settings)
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
        # Prepare the cloud: deskew, downsample, and estimate normals.
        chosen = settings if settings.voxel_size else settings.updated(voxel_size=self.voxel_size)
        with watch.stage("surfaces"):
            scan = sweep.scan(self._deskewer.twist, settings)
            radius = scan.pyramid(chosen.voxel_size).radius
        # Propose a pose: constant velocity, from the middle of one sweep to the middle of the next.
        seconds = max(seconds + sweep.middle - self._middle, seconds / 2)
        prediction = self._predict(seconds, radius, settings)
        # Align with FracGM.
        with watch.stage("tracking"):
            tracked = track_from(prediction, scan, chosen)
        # Validate; if the pose is not certain, search with features.
        estimate = validate_or_search(tracked, prediction, self._recent, chosen, watch)
        if isinstance(estimate, Registration):
            return estimate
        # Deskew again if the motion was not the predicted one.
        keyframe_failed = estimate.reference is not prediction.keyframe
        with watch.stage("deskew"):
            estimate = self._deskew_again(sweep, estimate, seconds, chosen)
        # Update the state and the local map.
        is_keyframe = self._is_keyframe(sweep, estimate, chosen.voxel_size) or keyframe_failed
        registration = self._keep(sweep, estimate, seconds)
        if is_keyframe:
            self._map.add(self._last, radius, chosen.voxel_size)
        self.voxel_size = chosen.voxel_size
        if not settings.voxel_size:
            self._follow_scale(estimate.scan)
        return registration

    def _predict(self, seconds: float, radius: float, settings: Settings) -> Prediction:
        pose = self._last.pose @ screw(seconds * self._twist)
        if settings.reference == "scan":
            self._map = LocalMap(self._last)
        return Prediction(pose, seconds, self._map.nearest(pose, radius), self._last)

    def _deskew_again(
        self, sweep: Sweep, estimate: PoseEstimate, seconds: float, settings: Settings
    ) -> PoseEstimate:
        measured = self._twist_to(estimate.pose, seconds)
        if deskewed := self._deskewer.redo_first_pair(sweep, estimate, measured, settings):
            self._last, self._map = deskewed.reference, LocalMap(deskewed.reference)
            return deskewed
        return self._deskewer.redo(sweep, estimate, measured, self._twist, settings)

    def _is_keyframe(self, sweep: Sweep, estimate: PoseEstimate, voxel_size: float) -> bool:
        fits = not sweep.duration or self._recent.fits_as_usual(estimate.quality, as_predicted=True)
        self._poor_fits = 0 if fits else self._poor_fits + 1
        is_distorted = 0 < self._poor_fits <= MAX_DISTORTED
        transform = estimate.registration.transform
        return outgrows_keyframe(transform, estimate.quality, voxel_size) and not is_distorted

    def _follow_scale(self, scan: Scan) -> None:
        """Choose the voxel size anew where the scene has widened or narrowed."""
        size = bulk_size(scan.points)
        if max(size, self._size) > RESCALE_FACTOR * min(size, self._size):
            self.voxel_size, self._size = scan.natural_voxel(), size

    def _follow_speed(self, measured: Array, constraint: Array) -> None:
        """Take the measured twist; but where little constrains the pose, average the velocity."""
        self._steps += 1
        surfels, directions = np.linalg.eigh(constraint)
        gains = np.clip(surfels / FIRM_CONSTRAINT, 1 / min(self._steps, MOST_AVERAGED), 1.0)
        change = directions * gains @ directions.T @ (measured - self._twist)[:3]
        self._twist = np.concatenate([self._twist[:3] + change, measured[3:]])

    def _twist_to(self, pose: Array, seconds: float) -> Array:
        return twist_of(invert(self._last.pose) @ pose) / seconds

    def _keep(self, sweep: Sweep, estimate: PoseEstimate, seconds: float) -> Registration:
        """Make the estimate the last frame; return its registration to the one before."""
        found, reference, previous = estimate.registration, estimate.reference, self._last
        pose = rigid(nearest_rotation(estimate.pose[:3, :3]), estimate.pose[:3, 3])
        own = _rotated(found.covariance, reference.pose)
        inherited = FrameState(reference.pose, reference.covariance)
        covariance = own + state_of_base(inherited, invert(found.transform), np.eye(4)).covariance
        self._follow_speed(self._twist_to(pose, seconds), estimate.constraint)
        self._last, self._middle = Frame(estimate.scan, pose, covariance), sweep.middle
        self._recent.remember(estimate)
        self.clock.advance(sweep.stamp)

        at_stamp = pose @ screw(-sweep.middle * self._deskewer.twist)
        twist_covariance = _rotated(own, invert(pose)) / seconds**2
        self.state = FrameState(at_stamp, covariance, self._twist, twist_covariance)
        if self.clock.frozen:
            self.state = without_twist(at_stamp, covariance)
        free = estimate.degenerate_directions
        carried = f"; the prediction carries {free}, which no surface constrains"
        return replace(
            found,
            reason=found.reason + (carried if estimate.num_degenerate else ""),
            transform=invert(previous.pose) @ pose,
            covariance=_rotated(own, invert(previous.pose)),
        )


def _rotated(covariance: Array, T_new_old: Array) -> Array:
    """Return a pose's 6x6 covariance in the axes of a new parent frame."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = T_new_old[:3, :3]
    rotated: Array = both @ covariance @ both.T
    return rotated


def without_twist(pose: Array, covariance: Array) -> FrameState:
    """Return the state of a frame whose twist is unknown."""
    return FrameState(pose, covariance, np.zeros(6), UNKNOWN_VARIANCE * np.eye(6))
