"""Localisation: a belief in a saved map moves with odometry, and a search makes or replaces it."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.geometry import Array, as_covariance, as_transform, invert
from fracgm_ros.localization.global_search import GlobalSearch
from fracgm_ros.localization.level_slice import cut_level_slice, tilt_of
from fracgm_ros.localization.map_track import MapTrack
from fracgm_ros.localization.places import Places
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.odometry import Odometry, Step
from fracgm_ros.odometry.step import TrackedScan, in_callers_frame
from fracgm_ros.registration.preparation import prepare_pair
from fracgm_ros.registration.result import UNKNOWN_VARIANCE, Registration, Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.solver.motion import FREE_AXES, motion_model, nearest_start
from fracgm_ros.tracking.imu import Imu
from fracgm_ros.tracking.match import ScanMatch
from fracgm_ros.tracking.sweep import Sweep

# The covariance of an initial pose that comes without one: 0.5 m and 15 degrees, as RViz sends.
INITIAL_COVARIANCE = np.diag(np.repeat([0.5, math.radians(15)], 3) ** 2)
# The log odds by which a place that the search finds must fit better than the belief to replace it.
CLEARLY_BETTER = 3.0


class Localizer:
    """Places a stream of scans in a saved map, with or without an initial pose.

    Args:
        map: (N, 3) or (N, 2) points; or the path of a cloud file, a folder of tiles, or a Nav2
            map.yaml.
        settings: any field of `Settings`, such as `voxel_size`.

    Attributes:
        settings: the `Settings` in use. New ones may be assigned between two scans.
        imu: as `Odometry`'s.

    Raises:
        ValueError: for a map that is missing, unreadable, empty or too large.
    """

    def __init__(self, map: ArrayLike | str | os.PathLike[str] | PriorMap, **settings: Any) -> None:
        self.settings = Settings().updated(**settings)
        self._map = map if isinstance(map, PriorMap) else PriorMap(map)
        self._chosen = self.settings, self.settings  # as given, and with the map's voxel size
        self._accepted = np.eye(4), UNKNOWN_VARIANCE * np.eye(6)
        self._tilt: Array | None = None  # of a 3D sensor in a 2D map
        self._level: Array | None = None  # the rotation that levelled the latest scan
        self.imu = Imu()
        self.reset()

    def reset(self, initial: ArrayLike | None = None, covariance: ArrayLike | None = None) -> None:
        """Start anew, believing that the next scan has the 4x4 ``T_map_scan`` `initial`, if given.

        `covariance` is its 6x6, in ROS's order; by default 0.5 m and 15 degrees. A pose that the
        scans do not bear out is replaced by a search of the whole map.
        """
        spread = (
            INITIAL_COVARIANCE if covariance is None else as_covariance(covariance, "covariance")
        )
        self._initial = None if initial is None else (as_transform(initial, "initial"), spread)
        self._odometry, self._search = Odometry(), GlobalSearch()
        self._track: MapTrack | None = None
        self._is_confirmed, self._rejections, self._mismatches = False, 0, 0

    def hypotheses(self) -> list[tuple[Array, Array, float]]:
        """Return each 4x4 pose that is believed in, its 6x6 covariance, and its weight."""
        if self._track is None:
            return []
        found, back = self._track.hypotheses, np.eye(4) if self._level is None else self._level
        weights = np.exp([log_weight for _, log_weight in found])
        at_stamp = invert(self._track.belief.state.pose) @ self._track.belief.pose @ back
        return [
            (state.pose @ at_stamp, state.in_map(), float(weight / weights.sum()))
            for (state, _), weight in zip(found, weights, strict=True)
        ]

    def add_imu(
        self,
        stamp: float,
        angular_velocity: ArrayLike,
        linear_acceleration: ArrayLike | None = None,
    ) -> None:
        """Take one sample of an IMU, as `Odometry.add_imu` does."""
        self.imu.stream.add(stamp, angular_velocity, linear_acceleration)

    def add(
        self,
        points: ArrayLike,
        stamp: float,
        times: ArrayLike | None = None,
        *,
        prior: ArrayLike | None = None,
        rotation_prior: ArrayLike | None = None,
        angular_velocity: ArrayLike | None = None,
    ) -> Step:
        """Place one scan; the arguments and errors are those of `Odometry.add`.

        The step's pose is ``T_map_scan``. It is `lost` while there is no belief worth acting on.
        """
        watch = Stopwatch()
        sweep = Sweep(points, stamp, times, self.settings, prior, rotation_prior, angular_velocity)
        if self._map.is_2d and not sweep.is_2d:
            if self._initial is not None and self._track is None:
                self._tilt = tilt_of(self._initial[0])
            cut_level_slice(sweep, self._tilt)
        self._level = sweep.T_level_scan
        settings = self._with_voxel(sweep)
        step = self._move(sweep, settings, watch)
        result = step.registration
        if not step.skipped:
            try:
                result = self._place(result, settings, watch)
            except UnusableScanError as error:
                result = Registration(False, f"the map {error}")
            self._rejections = 0 if result.accepted else self._rejections + 1
        return in_callers_frame(self._step(step, watch.stamp(result)), sweep, is_odometry=False)

    def _with_voxel(self, sweep: Sweep) -> Settings:
        """Return the settings with the voxel size of the map, which the first usable scan sets."""
        given, chosen = self._chosen
        if given is self.settings and chosen.voxel_size:
            return chosen
        voxel_size = self.settings.voxel_size or chosen.voxel_size
        with suppress(UnusableScanError):  # Odometry will say why.
            if not voxel_size:
                scan = sweep.scan(self.settings)
                voxel_size = self._map.voxel_for(prepare_pair(scan, scan, self.settings).voxel_size)
        if self._track is not None and voxel_size != chosen.voxel_size:
            self.reset(self._track.belief.pose)
        self._chosen = self.settings, self.settings.updated(voxel_size=voxel_size)
        return self._chosen[1]

    def _move(self, sweep: Sweep, settings: Settings, watch: Stopwatch) -> Step:
        """Take a step of odometry."""
        odometry, earlier = self._odometry, self._odometry.latest
        odometry.settings, odometry.imu = settings, self.imu
        step, scan = odometry.add_sweep(sweep, watch), odometry.latest
        # While searching, a scan that fits nothing so far may be the first of another place.
        is_misfit = not (step.accepted or step.skipped) and bool(scan and scan.belief.view)
        if step.restarted or (is_misfit and self._track is None):
            self.reset(*(self._initial if self._initial and not self._is_confirmed else ()))
            return replace(self._move(sweep, settings, watch), restarted=step.restarted)
        goes_on = step.accepted and earlier and scan and scan.track is earlier.track
        self._mismatches = 0 if goes_on else self._mismatches + is_misfit
        if self._mismatches >= settings.lost_after:  # It may have been carried away.
            self._is_confirmed, self._search = False, GlobalSearch()
        return step

    def _place(self, moved: Registration, settings: Settings, watch: Stopwatch) -> Registration:
        """Weigh the scan against the belief; search the map unless that has stood the test."""
        if (scan := self._odometry.latest) is None:
            return moved
        if self._map.is_2d != scan.local_map.is_2d:
            return Registration(False, "the map is 3D, but the scans are 2D")
        places, view = self._map.places(settings.voxel_size, settings.features), scan.belief.view
        if self._initial is not None and self._track is None:
            self._track = self._track_from(*self._initial, places, settings)
        match, result = None, moved if view is None else _OFF_THE_MAP
        if self._track is not None:
            if match := self._track.follow(scan, settings, watch):
                result = match.report(self._track.hypotheses[0].state, self._track.belief.pose)
            self._mismatches *= not result.accepted
            # If the map's support ends at a leap, odometry may have landed on a look-alike.
            if self._is_confirmed and not (result.accepted or self._rejections) and scan.is_leap:
                self._is_confirmed, self._search = False, GlobalSearch(is_after_leap=True)
            elif result.accepted and not self._is_confirmed:
                self._is_confirmed, self._search = True, GlobalSearch()
            self._is_confirmed &= result.accepted or not self._is_lost()
        if self._is_confirmed or view is None or not moved.accepted:
            return result
        if view.sweep.duration and scan.is_first:
            return Registration(False, "the first sweep cannot be deskewed before the second")
        with watch.stage("finding"):
            found = self._find(places, scan, match, settings)
        return found if found.accepted or self._track is None or self._is_lost() else result

    def _track_from(
        self, pose: Array, covariance: Array, places: Places, settings: Settings
    ) -> MapTrack:
        """Return a belief in a given pose, on the axes that may move."""
        motion = motion_model(settings.motion, self._map.is_2d)
        pose = pose if self._level is None else pose @ self._level.T
        pose = nearest_start(pose[None], motion, 0.0 if self._map.is_2d else pose[2, 3])[0]
        # RViz leaves the variances of height, roll and pitch at 0: it does not know them.
        unknown = np.where(covariance.diagonal() > 0, 0.0, INITIAL_COVARIANCE.diagonal())
        axes = FREE_AXES[motion]
        covariance = (covariance + np.diag(unknown)) * np.outer(axes, axes)
        return MapTrack(places, pose, covariance)

    def _find(
        self, places: Places, scan: TrackedScan, rival: ScanMatch | None, settings: Settings
    ) -> Registration:
        """Look for all that odometry has seen; believe what is found if this scan fits there."""
        result, view = self._search.find(scan, places, settings), scan.belief.view
        if not result.accepted or view is None:
            return result
        vague = np.diag((settings.voxel_size / view.lengths) ** 2 * view.axes)
        track = MapTrack(places, result.transform @ scan.belief.pose, vague)
        if (match := track.follow(scan, settings, Stopwatch())) is None:
            return _OFF_THE_MAP
        own = match.report(track.hypotheses[0].state, track.belief.pose)
        if not own.accepted:
            return Registration(False, own.reason)
        # Odometry may have guessed its way from what was recognised to this scan.
        if match.best.fit.free.size:
            self._search.forget_result()
            return Registration(
                False, f"degenerate: nothing fixes {match.best.free_directions()}; move on"
            )
        if rival is not None and match.best.log_odds < rival.best.log_odds + CLEARLY_BETTER:
            return Registration(False, "ambiguous: another place fits, but not clearly better")
        self._track, self._is_confirmed, self._search = track, True, GlobalSearch()
        reason = f"found in the map: {result.reason}"
        return replace(result, reason=reason, transform=own.transform, covariance=own.covariance)

    def _is_lost(self) -> bool:
        """Return whether there is no belief, or one that is refuted, adrift or too vague."""
        track, scan, limit = self._track, self._odometry.latest, self.settings.lost_after
        if track is None or scan is None:
            return self._initial is None
        is_vague = track.belief.covariance[:3, :3].trace() > scan.local_map.last[0].radius ** 2
        is_adrift = self._mismatches >= limit and not scan.is_carried
        is_unsupported = (is_vague or is_adrift) and self._rejections >= limit
        return track.contradictions >= limit or is_unsupported

    def _step(self, odometry: Step, result: Registration) -> Step:
        """Return odometry's step with the poses and the verdict of the map."""
        belief, is_lost = self._initial, self._is_lost()
        if self._track is not None:
            belief = self._track.belief.pose, self._track.belief.covariance
        if result.accepted and belief is not None:
            self._accepted = belief
        belief, (pose, covariance) = None if odometry.skipped else belief, self._accepted
        return replace(
            odometry,
            accepted=result.accepted,
            reason=result.reason,
            pose=pose.copy(),
            covariance=UNKNOWN_VARIANCE * np.eye(6) if is_lost else covariance.copy(),
            registration=result,
            lost=is_lost,
            deskewed=odometry.deskewed and result.accepted,
            estimate=None if belief is None else belief[0].copy(),
            estimate_covariance=None if belief is None else belief[1].copy(),
        )


_OFF_THE_MAP = Registration(False, "the map shows nothing here; the pose goes on by odometry")
