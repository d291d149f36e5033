"""One unbroken chain of scans: predict, align, validate, deskew, and keep."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array, exp, invert, log, nearest_rotation, rigid, rotated
from fracgm_ros.odometry.body import Body
from fracgm_ros.odometry.clock import Clock
from fracgm_ros.odometry.deskewing import Deskewer
from fracgm_ros.odometry.estimate import PoseEstimate, Prediction, prepare_for_tracking
from fracgm_ros.odometry.extrinsics import FrameState, state_of_base, without_twist
from fracgm_ros.odometry.local_map import Frame, LocalMap
from fracgm_ros.odometry.locator import is_certain, track, validate_or_search
from fracgm_ros.odometry.prediction import Motion
from fracgm_ros.odometry.recent_steps import RecentSteps
from fracgm_ros.odometry.scale import Scale
from fracgm_ros.odometry.sweep import Sweep, require_surfaces
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.settings import Settings

# A sweep whose motion changed halfway stays distorted and fits poorly: it makes no keyframe.
# When more than this many in a row fit poorly, it is the scene that has changed.
MAX_DISTORTED = 2


class Track:
    """Scans placed in one frame.

    Attributes:
        state: the last accepted scan's, at its stamp.
        last: that scan, at the middle of its sweep.
        local_map: what scans are aligned to.
    """

    def __init__(self, first: Sweep, pose: Array, covariance: Array, settings: Settings) -> None:
        """Begin with a sweep at a 4x4 `pose`. Raises UnusableScanError."""
        whole = first.scan(np.zeros(6), settings)
        self._scale = Scale(whole, pose[:3, 3], settings)
        require_surfaces(whole, self.voxel_size)
        self._body = Body(whole.pyramid(self.voxel_size))
        first, counts = first.without(self._body)
        self._body.keep(counts)
        scan = first.scan(np.zeros(6), settings)
        if len(scan.points) == len(whole.points):
            scan = whole
        else:
            self._scale = Scale(scan, pose[:3, 3], settings)
        self.last, self._middle = Frame(scan, pose, covariance), first.middle
        self.local_map, self._recent = LocalMap(self.last), RecentSteps()
        self._motion, self._deskewer, self._poor_fits = Motion(first), Deskewer(first, pose), 0
        self.clock, self.state = Clock(first), without_twist(pose, covariance)

    @property
    def voxel_size(self) -> float:
        """The voxel size of the last step."""
        return self._scale.voxel_size

    @property
    def is_deskewing(self) -> bool:
        """Whether sweeps with times are taken to be distorted."""
        return self._deskewer.is_needed

    @property
    def has_velocity(self) -> bool:
        """Whether a step has been measured, without which no sweep can be deskewed."""
        return self._motion.is_known

    def extend(
        self, sweep: Sweep, seconds: float, settings: Settings, watch: Stopwatch
    ) -> Registration:
        """Add a sweep stamped `seconds` after the last one. Raises UnusableScanError.

        Nothing changes unless it is accepted.
        """
        chosen = self._with_voxel(settings)
        # Prepare the cloud: drop the robot's body, deskew, downsample, and estimate normals.
        with watch.stage("surfaces"):
            sweep, body_counts = sweep.without(self._body)
            twist = self._deskewer.expect(self._motion.told_twist(sweep, seconds))
            scan = sweep.scan(twist, settings)
            if scan.is_2d != self.last.scan.is_2d and scan.size():
                raise UnusableScanError(
                    "is from a 2D scanner in a stream of 3D scans, or the reverse"
                )
            # Propose poses: by the priors, and at constant velocity.
            prediction = self._predict(sweep, scan, seconds, chosen)
        # Align with FracGM.
        with watch.stage("tracking"):
            tracked = track(scan, prediction, self._recent, chosen)
        # Validate; if the pose is not certain, search with features.
        estimate = validate_or_search(tracked, prediction, self._recent, chosen, watch)
        if isinstance(estimate, Registration):
            return estimate
        # Deskew again if the motion was not the predicted one.
        with watch.stage("deskew"):
            estimate = self._deskew_again(sweep, estimate, twist, prediction.seconds, chosen)
        # Update the state and the local map.
        self._body.keep(body_counts)
        is_distorted = self._is_distorted(sweep, estimate)
        registration = self._keep(sweep, estimate, prediction.seconds)
        with watch.stage("map"):
            self._update_map(estimate, is_distorted, settings)
        return registration

    def continues_with(self, sweep: Sweep, settings: Settings) -> bool:
        """Return whether a sweep looks like the next one, whatever its stamp says."""
        chosen, sweep = self._with_voxel(settings), sweep.without(self._body)[0]
        scan = sweep.scan(self._deskewer.expect(None), settings)
        prediction = self._predict(sweep, scan, self.clock.interval, chosen)
        tracked = track(scan, prediction, self._recent, chosen)
        return is_certain(tracked, prediction, self._recent, chosen, only_as_predicted=True)

    def move_into(self, saved_map: LocalMap, estimate: PoseEstimate) -> None:
        """Go on in a saved map, in which the last scan has this `estimate`."""
        T_map_odom = estimate.pose @ invert(self.last.pose)
        covariance = rotated(estimate.registration.covariance, estimate.reference.pose)
        self.last, self.local_map = Frame(self.last.scan, estimate.pose, covariance), saved_map
        self.state = replace(self.state, pose=T_map_odom @ self.state.pose, covariance=covariance)
        self._deskewer.move_by(T_map_odom)
        self._recent = RecentSteps()
        self._recent.remember(estimate, weight=1.0)

    def retract_stamp(self, stamp: float) -> None:
        """Forget the last step's speed if `stamp` shows that the last scan's ran ahead."""
        if self.clock.retract(stamp):
            self._motion.undo()
            self._deskewer.twist = self._motion.twist

    def _with_voxel(self, settings: Settings) -> Settings:
        return settings if settings.voxel_size else settings.updated(voxel_size=self.voxel_size)

    def _predict(self, sweep: Sweep, scan: Scan, seconds: float, settings: Settings) -> Prediction:
        """Predict from the middle of one sweep to the middle of the next."""
        seconds = max(seconds + self._deskewer.middle_of(sweep) - self._middle, seconds / 2)
        radius = self.last.scan.pyramid(settings.voxel_size).radius
        guesses = self._motion.guesses(sweep, seconds, radius)
        model = self.local_map.near(self.last.pose @ guesses[0].start, settings)
        prepare_for_tracking(scan, model.scan, settings)
        is_prior, is_timely = guesses[0].is_prior, self.clock.is_timely(seconds)
        is_informed = is_prior or self._motion.is_known
        return Prediction(
            guesses,
            seconds,
            is_informed,
            is_prior or is_timely,
            self.local_map.is_saved,
            model,
            self.last,
        )

    def _deskew_again(
        self, sweep: Sweep, estimate: PoseEstimate, used: Array, seconds: float, settings: Settings
    ) -> PoseEstimate:
        measured = self._twist_to(estimate.pose, seconds)
        predicted = self._motion.twist
        if not self._motion.is_known and sweep.angular_velocity is not None:
            measured[3:] = sweep.angular_velocity  # Two distorted sweeps tell it less well.
        if redone := self._deskewer.reconsider(sweep, estimate, measured, predicted, settings):
            earlier, estimate = redone.reference, redone
            self.local_map = self.local_map.restarted(earlier)
            self._middle = self._deskewer.middle_of(sweep)
            pose = estimate.pose @ exp(-seconds * measured)
            self.last = Frame(self.last.scan, pose, self.last.covariance)
            return estimate
        return self._deskewer.redo(sweep, estimate, used, measured, predicted, settings)

    def _is_distorted(self, sweep: Sweep, estimate: PoseEstimate) -> bool:
        quality = estimate.quality
        fits = self._recent.fits_as_well(quality) and self._recent.is_as_clear(quality)
        self._poor_fits = 0 if fits or not sweep.duration else self._poor_fits + 1
        return 0 < self._poor_fits <= MAX_DISTORTED

    def _update_map(self, estimate: PoseEstimate, is_distorted: bool, settings: Settings) -> None:
        self._scale.voxel_size = settings.voxel_size or self.voxel_size
        self.local_map.follow(self.last, self.voxel_size)
        if settings.reference == "scan":
            self.local_map = self.local_map.restarted(self.last)
        elif not estimate.is_anchored or (
            self.local_map.is_outgrown(self.last, estimate.quality, self.voxel_size)
            and not is_distorted
        ):
            self.local_map.add(self.last, self._with_voxel(settings))
        else:
            return
        if self._scale.follow(estimate.scan, self.last.pose[:3, 3], settings):
            self._body = Body(estimate.scan.pyramid(self.voxel_size))

    def _twist_to(self, pose: Array, seconds: float) -> Array:
        return log(invert(self.last.pose) @ pose) / seconds

    def _keep(self, sweep: Sweep, estimate: PoseEstimate, seconds: float) -> Registration:
        """Make the estimate the last frame; return its registration to the one before."""
        found, reference, previous = estimate.registration, estimate.reference, self.last
        pose = rigid(nearest_rotation(estimate.pose[:3, :3]), estimate.pose[:3, 3])
        own = rotated(found.covariance, reference.pose)
        inherited = FrameState(reference.pose, reference.covariance)
        covariance = own + state_of_base(inherited, invert(found.transform), np.eye(4)).covariance
        self._motion.update(sweep, self._twist_to(pose, seconds), estimate.constraint)
        self.last, self._middle = (
            Frame(estimate.scan, pose, covariance),
            self._deskewer.middle_of(sweep),
        )
        self._recent.remember(estimate)
        self.clock.advance(sweep.stamp)

        at_stamp = pose @ exp(-self._middle * self._deskewer.twist)
        twist_covariance = rotated(own, invert(pose)) / seconds**2
        self.state = FrameState(at_stamp, covariance, self._motion.twist, twist_covariance)
        if self.clock.frozen:
            self.state = without_twist(at_stamp, covariance)
        free = estimate.degenerate_directions
        carried = f"; the prediction carries {free}, which no surface constrains"
        return replace(
            found,
            reason=found.reason + (carried if estimate.num_degenerate else ""),
            transform=invert(previous.pose) @ pose,
            covariance=rotated(own, invert(previous.pose)),
        )
