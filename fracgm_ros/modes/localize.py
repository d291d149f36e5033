"""``mode:=localize``: each scan is placed in a saved map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, as_transform, invert, rigid
from fracgm_ros.io.occupancy_grid import GRID_TYPE, read_grid
from fracgm_ros.io.trajectories import pose_of
from fracgm_ros.localization import Localizer
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.tracking import TrackingMode, result_of
from fracgm_ros.odometry.extrinsics import state_of_base

MAP_FRAME = "map"


class LoadedMap(NamedTuple):
    """A map and its frame."""

    prior_map: PriorMap
    frame: str


class LocalizeMode(TrackingMode):
    """The map comes from the file that ``map`` names, or else from ``target``.

    A map is loaded by a task from `next_load`, on any thread, and then given to `use`.

    Attributes:
        state: "no map", "searching", "tracking" or "lost".
    """

    topics = ("source", "target")

    def __init__(self, settings: NodeSettings, tree: FrameTree) -> None:
        super().__init__(settings, tree)
        self.state, self._path = "no map", ""
        self._heard: StampedCloud | None = None
        self._localizer: Localizer | None = None
        self.loaded: LoadedMap | None = None
        self._hint: Array | None = None  # of the robot's body, until the next scan

    def takes(self, topic: str, message_type: str) -> bool:
        return (topic, message_type) == ("target", GRID_TYPE) or super().takes(topic, message_type)

    def states(self) -> dict[str, str]:
        return {"state": self.state}

    def read(self, message: Any) -> StampedCloud:
        if hasattr(message, "info"):
            return StampedCloud(message.header, read_grid(message))
        return super().read(message)

    def next_load(self) -> Callable[[], LoadedMap] | None:
        """Return the task that loads a new map, if there is one. It raises InputError."""
        path, heard = self.settings.map, self._heard
        is_new, self._path = path != self._path, path
        if path:
            return (lambda: LoadedMap(PriorMap(path), MAP_FRAME)) if is_new else None
        self._heard = None
        if heard is None:
            return None
        return lambda: LoadedMap(PriorMap(heard.points), heard.frame or MAP_FRAME)

    def use(self, loaded: LoadedMap) -> None:
        """Go on in a new map. One that holds the same points changes nothing."""
        if self.loaded is None or not loaded.prior_map.equals(self.loaded.prior_map):
            self._localizer, self.state = Localizer(loaded.prior_map), "searching"
            self.loaded = loaded

    def hint(self, message: Any) -> None:
        """Take a PoseWithCovarianceStamped of the robot's body. Raises InputError."""
        frame, own = frame_name(message.header.frame_id), self.parent
        if frame and frame != own:
            raise InputError(f"the initial pose is in frame {frame!r}, not in the map's, {own!r}")
        try:
            self._hint = as_transform(pose_of(message.pose.pose), "the initial pose")
        except ValueError as error:
            raise InputError("the initial pose is not finite, or not a rotation") from error

    @property
    def parent(self) -> str:
        """The name of the map's frame."""
        own = self.loaded.frame if self.loaded else MAP_FRAME
        return frame_name(self.settings.parent_frame) or own

    def add(self, topic: str, cloud: StampedCloud) -> Job | None:
        if topic == "target":
            self._heard = cloud
        if topic == "target" or self.loaded is None or self._localizer is None:
            return None
        level, mount = self.levelling_of(cloud), self.mount_of(cloud)
        if self._hint is not None:
            # A new one: a running job may be using the old one.
            self._localizer = Localizer(self.loaded.prior_map)
            self._localizer.reset(self._hint @ mount @ level)
            self._hint = None
        # A 2D map has no height: the scanner is taken to be as high as it is on the robot.
        height = rigid(None, (0, 0, mount[2, 3] * self.loaded.prior_map.is_2d))
        step = partial(self._step, self._localizer, self.loaded.frame, self.settings)
        return Job(cloud, partial(step, cloud, self._keywords(cloud), level, height))

    def place(self, estimate: ModeResult) -> ModeResult:
        if estimate.verdict == "accepted":
            self.state = "tracking"
        elif estimate.verdict == "lost" and self.state == "tracking":
            self.state = "lost"
        return super().place(estimate)

    def awaits(self, topic: str) -> bool:
        return topic == "source" or not (self.loaded or self.settings.map)

    def why_stalled(self) -> str | None:
        if self.loaded is None:
            return "there is no map yet: set map, or publish one on the target topic"
        return super().why_stalled()

    def reset(self) -> None:
        if self.loaded is not None:
            self._localizer, self.state = Localizer(self.loaded.prior_map), "searching"

    @staticmethod
    def _step(
        localizer: Localizer,
        frame: str,
        settings: NodeSettings,
        scan: StampedCloud,
        keywords: dict[str, Any],
        level: Array,
        height: Array,
    ) -> ModeResult:
        localizer.settings, points = settings, scan.points
        if level[2, 2] < 0:
            points = points * np.diag(level)[:3]
            turned = {
                "prior": level,
                "rotation_prior": level[:3, :3],
                "angular_velocity": level[:3, :3],
            }
            keywords = {k: v @ turned[k] if k in turned else v for k, v in keywords.items()}
        result = result_of(localizer.add(points, scan.stamp, **keywords), scan, frame)
        return replace(result, state=state_of_base(result.state, invert(level), height))
