"""Localisation: odometry finds the map, is then aligned to it, and starts over when it is lost."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.geometry import Array, as_transform, invert
from fracgm_ros.localization.finder import Finder
from fracgm_ros.localization.places import NearbyMap, reach_of
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.odometry import Odometry, Step
from fracgm_ros.odometry.estimate import align_to
from fracgm_ros.odometry.local_map import Frame
from fracgm_ros.odometry.step import in_callers_frame
from fracgm_ros.odometry.sweep import Sweep
from fracgm_ros.odometry.track import Track
from fracgm_ros.registration.preparation import prepare_pair
from fracgm_ros.registration.result import UNKNOWN_VARIANCE, Registration, Stopwatch
from fracgm_ros.settings import Settings

# While nothing new is seen, the map is searched for only every so-manyth scan.
IDLE_SCANS = 10


class Localizer:
    """Places a stream of scans in a saved map, with no initial pose.

    Args:
        map: (N, 3) or (N, 2) points; or the path of a cloud file, a folder of tiles, or a Nav2
            map.yaml.
        settings: any field of `Settings`, such as `voxel_size`.

    Attributes:
        settings: the `Settings` in use. New ones may be assigned between two scans.

    Raises:
        ValueError: for a map that is missing, unreadable, empty or too large.
    """

    def __init__(self, map: ArrayLike | str | os.PathLike[str] | PriorMap, **settings: Any) -> None:
        self.settings = Settings().updated(**settings)
        self._map = map if isinstance(map, PriorMap) else PriorMap(map)
        self._voxel_size = 0.0
        self._last = np.eye(4)
        self.reset()

    def hypotheses(self) -> list[tuple[Array, Array, float]]:
        """Return each pose that is still believed in, its 6x6 covariance, and its weight."""
        track = self._odometry.track
        if track is None or not self._is_tracking:
            return []
        return [(self._last.copy(), track.state.covariance.copy(), 1.0)]

    def reset(self, initial: ArrayLike | None = None, covariance: ArrayLike | None = None) -> None:
        """Search anew. `initial` is a rough 4x4 ``T_map_scan`` of the next scan; it is checked."""
        self._hint = None if initial is None else as_transform(initial, "initial")
        self._odometry, self._finder = Odometry(), Finder()
        self._is_tracking, self._idle = False, 0
        self._searched: tuple[Frame, Registration] | None = None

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

        The step's pose is ``T_map_scan``. It is `lost` until the sensor has been found.
        """
        watch = Stopwatch()
        sweep = Sweep(points, stamp, times, self.settings, prior, rotation_prior, angular_velocity)
        settings = self._with_voxel(sweep)
        step = self._step(sweep, settings)
        has_track = self._odometry.track is not None
        # A scan that fits nothing so far may be the first of another place.
        is_broken = not (step.accepted or step.skipped or self._is_tracking) and has_track
        if step.restarted or (self._is_tracking and step.lost) or is_broken:
            self.reset(self._hint)
            step = replace(self._step(sweep, settings), restarted=step.restarted)
        if not self._is_tracking:
            with watch.stage("finding"):
                step = self._find(step, sweep, settings)
        step = in_callers_frame(step, sweep, is_odometry=False)
        self._last = step.pose.copy() if step.accepted else self._last
        return replace(step, registration=watch.stamp(step.registration))

    def _step(self, sweep: Sweep, settings: Settings) -> Step:
        self._odometry.settings = settings
        return self._odometry.add_sweep(sweep, Stopwatch())

    def _with_voxel(self, sweep: Sweep) -> Settings:
        """Return the settings with the voxel size of the map, which the first usable scan sets."""
        settings = self.settings
        voxel_size = settings.voxel_size or self._voxel_size
        if not voxel_size:
            try:
                scan = sweep.scan(np.zeros(6), settings)
                voxel_size = self._map.voxel_for(prepare_pair(scan, scan, settings).voxel_size)
            except UnusableScanError:
                return settings  # Odometry will say why.
        if self._voxel_size and voxel_size != self._voxel_size:
            self.reset(self._last if self._is_tracking else self._hint)
        self._voxel_size = voxel_size
        return settings.updated(voxel_size=voxel_size)

    def _find(self, step: Step, sweep: Sweep, settings: Settings) -> Step:
        """Return the step of the first fix, or else a lost one."""
        track, result = self._odometry.track, step.registration
        if step.accepted and track is not None and sweep.duration and not track.has_velocity:
            result = Registration(False, "the first sweep cannot be deskewed before the second")
        elif step.accepted and track is not None:
            try:
                result = self._search(track, settings)
            except UnusableScanError as error:
                result = Registration(False, f"the map {error}")
        if result.accepted:
            self._is_tracking, self._hint = True, None
            return self._odometry.step_of(step, result)
        unknown = UNKNOWN_VARIANCE * np.eye(6)
        return replace(
            step,
            accepted=False,
            reason=result.reason,
            pose=self._last.copy(),
            covariance=unknown,
            registration=result,
            lost=True,
        )

    def _search(self, track: Track, settings: Settings) -> Registration:
        """Look for all that the track has seen; once it is found, move the track into the map."""
        if self._map.is_2d != track.last.scan.is_2d:
            kinds = ("2D", "3D") if self._map.is_2d else ("3D", "2D")
            return Registration(False, "the map is {}, but the scans are {}".format(*kinds))
        places = self._map.places(settings.voxel_size, settings.features)
        if self._hint is not None and self._finder.hint is None:
            self._finder.hint = self._hint @ invert(track.last.pose)
        seen, self._idle = track.local_map.frame, self._idle + 1
        if self._searched and self._searched[0] is seen and self._idle < IDLE_SCANS:
            return self._searched[1]
        if self._idle >= IDLE_SCANS:
            track.local_map.add(track.last, settings)
            seen = track.local_map.frame
        result = self._finder.find(seen, places, settings)
        self._searched, self._idle = (seen, result), 0
        if not result.accepted:
            return result
        pose: Array = result.transform @ track.last.pose
        nearby = NearbyMap(places, pose, reach_of(seen.scan.pyramid(settings.voxel_size)))
        estimate = align_to(nearby.frame, track.last.scan, pose, pose, 0, settings)
        # Odometry may have guessed its way from what was recognised to this scan.
        if estimate.num_degenerate:
            reason = f"degenerate: nothing fixes {estimate.degenerate_directions}; move on"
            self._searched = None
            return Registration(False, reason)
        track.move_into(nearby, estimate)
        own = estimate.registration
        reason = f"found in the map: {result.reason}"
        return replace(result, reason=reason, transform=estimate.pose, covariance=own.covariance)
