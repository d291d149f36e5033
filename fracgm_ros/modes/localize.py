"""``mode:=localize``: each scan is placed in a saved map."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, invert, rigid
from fracgm_ros.io.occupancy_grid import GRID_TYPE, OccupancyGrid, grid_of_message
from fracgm_ros.localization import Localizer
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.modes.belief import Belief, belief_at, belief_of_message
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.rig import Rig, View
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError
from fracgm_ros.modes.tracking import TrackingMode, result_of
from fracgm_ros.odometry.extrinsics import FrameState, state_of_base
from fracgm_ros.registration.result import Registration

MAP_FRAME = "map"
# Radians of yaw in a map's origin that are not rounding: 1 cm at 100 m.
MIN_YAW = 1e-4


class LoadedMap(NamedTuple):
    """A map and its frame."""

    prior_map: PriorMap
    frame: str


class LocalizeMode(TrackingMode):
    """The map comes from the file that ``map`` names, or else from ``target``.

    A map is loaded by a task from `next_load`, on any thread, and then given to `use`.

    Attributes:
        state: "no map", "searching", "tracking" or "lost".
        belief: the last pose that was given or estimated. A new track begins there.
    """

    topics = ("source", "target")

    def __init__(self, settings: NodeSettings, tree: FrameTree) -> None:
        super().__init__(settings, tree)
        self.state, self._path = "no map", ""
        self.loaded: LoadedMap | None = None
        self.belief = belief_at(*settings.start()) if settings.start() else None
        self._unanswered: Belief | None = None  # a given pose, until its first step is placed
        self._heard: StampedCloud | None = None
        self._rig = Rig(tree, lambda warning: self.warn(warning))
        # Replaced, never reset: a running job may be using the old one.
        self._localizer: Localizer | None = None
        self._layout: tuple[str, ...] = ()
        self._latest = math.inf  # the last scan's stamp

    def takes(self, topic: str, message_type: str) -> bool:
        return (topic, message_type) == ("target", GRID_TYPE) or super().takes(topic, message_type)

    def states(self) -> dict[str, str]:
        return {"state": self.state}

    def read(self, message: Any) -> StampedCloud:
        if hasattr(message, "info"):
            grid = self._grid_of(message)
            return StampedCloud(message.header, grid.occupied_points(), grid=grid)
        return super().read(message)

    def in_place_of(self, header: Any) -> StampedCloud | None:
        """A scan that shows nothing still tells the time, unless its stamp is as bad."""
        nothing = StampedCloud(header, np.empty((0, 3)))
        is_usable = nothing.stamp > self._latest and self._rig.has(nothing.frame)
        return nothing if is_usable else None

    def next_load(self) -> Callable[[], LoadedMap] | None:
        """Return the task that loads a new map, if there is one. It raises InputError."""
        path, heard = self.settings.map, self._heard
        is_new, self._path = path != self._path, path
        if path:
            return (lambda: LoadedMap(PriorMap(path), MAP_FRAME)) if is_new else None
        self._heard = None
        if heard is None:
            return None
        return lambda: LoadedMap(PriorMap(heard.grid or heard.points), heard.frame or MAP_FRAME)

    def use(self, loaded: LoadedMap) -> None:
        """Go on in a new map. One that holds the same points changes nothing."""
        if self.loaded is not None and loaded.prior_map.equals(self.loaded.prior_map):
            return
        self.loaded, grid = loaded, loaded.prior_map.grid
        self._begin(self._belief_in_new_map())
        if grid is not None:
            self._warn_of_yaw(grid, "it is applied here, so poses will not match Nav2's costmaps")

    def hint(self, message: Any) -> bool:
        """Take a PoseWithCovarianceStamped of the base; return whether a new track begins.

        Nav2's clients repeat a pose until it is answered. Raises InputError.
        """
        frame, own = frame_name(message.header.frame_id), self.parent
        if frame and frame != own:
            raise InputError(f"the initial pose is in frame {frame!r}, not in the map's, {own!r}")
        belief = belief_of_message(message.pose)
        if belief.equals(self._unanswered):
            return False
        self.start_at(belief)
        return True

    def start_at(self, belief: Belief) -> None:
        """Begin a new track, at this pose, with the next scan."""
        self._begin(belief)
        self._unanswered = belief

    def reset(self) -> None:
        self._begin(None)

    @property
    def parent(self) -> str:
        """The name of the map's frame."""
        own = self.loaded.frame if self.loaded else MAP_FRAME
        return frame_name(self.settings.parent_frame) or own

    def add(self, topic: str, cloud: StampedCloud) -> Job | None:
        if topic == "target":
            self._heard = cloud
        if topic == "target" or self.loaded is None or not (scans := self._rig.gather(cloud)):
            return None
        (prior_map, frame), source = self.loaded, scans[0]
        body = frame_name(self.settings.base_frame) or self.body_of(source)
        try:
            view = self._rig.view(
                scans, body, frame_name(self.settings.prior_frame), prior_map.is_2d
            )
        except FrameError as error:
            rejection = Registration(False, self._why_unplaced(source.frame, body, error))
            return Job(source, partial(ModeResult.of, rejection, source, frame))
        if self._localizer is None or view.layout != self._layout:
            self._localizer, self._layout = Localizer(prior_map), view.layout
            self._localizer.imu = self.imu_feed.imu
            if self.belief is not None:
                self._localizer.reset(*self._start_of(view, self.belief, body))
        self._latest = source.stamp
        # A 2D map has no height: the scanner is taken to be as high as it is on the robot.
        height = (self.mount_of(source) @ view.T_source_view)[2, 3] if prior_map.is_2d else None
        priors = view.turned(self._priors_of(source))
        step = partial(_step, self._localizer, view, priors, self.settings, frame, height)
        return self.imu_feed.job(source, step, view.T_source_view)

    def place(self, estimate: ModeResult) -> ModeResult:
        estimate, self._unanswered = super().place(estimate), None
        base = frame_name(self.settings.base_frame) or estimate.source.frame
        if estimate.hypotheses and not isinstance(
            T_base_source := self._extrinsics(base, estimate.source), FrameError
        ):
            of_base = [(T @ invert(T_base_source), weight) for T, weight in estimate.hypotheses]
            estimate = replace(estimate, hypotheses=tuple(of_base))
        if believed := estimate.believed:
            self.state, self.belief = "tracking", Belief(believed.state.pose, None, believed.body)
        elif estimate.verdict == "lost" and self.state == "tracking":
            self.state, self.belief = "lost", None
        return estimate

    def pose_of_base(self, estimate: ModeResult) -> Array | None:
        """Return the believed 4x4 pose of the frame that a start pose is given for."""
        if not (believed := estimate.believed):
            return None
        if frame_name(self.settings.base_frame):
            return believed.state.pose
        pose: Array = believed.state.pose @ invert(self.mount_of(estimate.source))
        return pose

    def awaits(self, topic: str) -> bool:
        return topic == "source" or not (self.loaded or self.settings.map)

    def why_stalled(self) -> str | None:
        if self.loaded is None:
            return self._why_no_map()
        fault = self._why_refused()
        return f"lost: {fault}" if fault and self.state == "lost" else fault

    def _why_no_map(self) -> str:
        return "there is no map yet: set map, or publish one on the target topic"

    def _grid_of(self, message: Any) -> OccupancyGrid:
        return grid_of_message(message)

    def _belief_in_new_map(self) -> Belief | None:
        """A pose that was estimated in one map says nothing of another; a given one may."""
        return None if self.state == "tracking" else self.belief

    def _warn_of_yaw(self, grid: OccupancyGrid, consequence: str) -> None:
        if abs(math.remainder(grid.origin[2], math.tau)) > MIN_YAW:
            yaw = f"{math.degrees(grid.origin[2]):.3g} degrees"
            self.warn(f"the map's origin has a yaw of {yaw}, which Nav2 ignores: {consequence}")

    def _begin(self, belief: Belief | None) -> None:
        self.belief, self._localizer, self._unanswered = belief, None, None
        self.state = "searching" if self.loaded else "no map"

    def _start_of(self, view: View, belief: Belief, body: str) -> tuple[Array, Array | None]:
        """Return a belief as the pose and the covariance of a view's frame."""
        source, T_frame_view = view.source, view.T_source_view
        with suppress(FrameError):  # It was of a scanner that this one replaces.
            T_frame_source = self.tree.look_up_near(
                belief.frame or body, source.frame, source.stamp
            )
            T_frame_view = T_frame_source @ T_frame_view
        if belief.covariance is None:
            return belief.pose @ T_frame_view, None
        given = FrameState(belief.pose, belief.covariance)
        start = state_of_base(given, invert(T_frame_view), np.eye(4))
        return start.pose, start.covariance


def _step(
    localizer: Localizer,
    view: View,
    priors: dict[str, Any],
    settings: NodeSettings,
    frame: str,
    height: float | None,
) -> ModeResult:
    def of_source(state: FrameState) -> FrameState:
        lift = 0.0 if height is None else height - state.pose[2, 3]
        return state_of_base(state, view.T_source_view, rigid(None, (0.0, 0.0, lift)))

    points, times, localizer.settings = view.joined(settings)
    step = localizer.add(points, view.source.stamp, times, **priors)
    result, belief = result_of(step, view.source, frame), None
    if not (step.lost or step.skipped or step.estimate is None or step.estimate_covariance is None):
        belief = of_source(FrameState(step.estimate, step.estimate_covariance))
    hypotheses = tuple(
        (of_source(FrameState(pose, covariance)).pose, weight)
        for pose, covariance, weight in localizer.hypotheses()
    )
    return replace(result, state=of_source(result.state), belief=belief, hypotheses=hypotheses)
