"""What all modes share: the way from a message to a pose in the user's frames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.modes.estimate import Job, ModeResult, Placement
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.odometry.extrinsics import state_of_base

# Returns T_target_source on TF at a stamp, or for None at the newest one; None if TF lacks it.
LookUp = Callable[[str, str, float | None], Array | None]


class Mode(ABC):
    """The node and ``fracgm evaluate`` take each message through the same four calls::

        cloud = mode.read(message)
        job = mode.add(topic, cloud)
        estimate = job.run()  # The node does this one on its worker thread.
        estimate = mode.place(estimate)

    Attributes:
        topics: the inputs' names; the first is the source, whose clouds get a pose each.
        settings: may be replaced between two calls.
        log: is told what the user should know once.
    """

    topics: tuple[str, ...]

    def __init__(self, settings: NodeSettings, look_up: LookUp) -> None:
        self.settings, self._look_up = settings, look_up
        self.log: Callable[[str], object] = lambda _: None

    @abstractmethod
    def read(self, message: Any) -> StampedCloud:
        """Return the content of an input message. Raises InputError."""

    @abstractmethod
    def add(self, topic: str, cloud: StampedCloud) -> Job | None:
        """Return the job that a cloud completes, if any."""

    def place(self, estimate: ModeResult) -> ModeResult:
        """Return the estimate with its placement, or rejected if TF lacks ``base_frame``."""
        if estimate.verdict != "accepted":
            return estimate
        sensor, state = estimate.source.frame, estimate.state
        parent = frame_name(self.settings.parent_frame) or estimate.parent
        body = frame_name(self.settings.base_frame) or sensor
        child = frame_name(self.settings.child_frame) or body
        if body == sensor:
            return replace(estimate, placement=Placement(parent, body, child, state, state.pose))
        T_base_sensor = self._look_up(body, sensor, estimate.source.stamp)
        if T_base_sensor is None:
            T_base_sensor = self._look_up(body, sensor, None)
        if T_base_sensor is None:
            reason = f"no transform from {sensor!r} to base_frame {body!r} on TF"
            return replace(estimate, verdict="rejected", reason=reason)
        T_parent_origin = self._origin(body, T_base_sensor)
        base_state = state_of_base(state, T_base_sensor, T_parent_origin)
        placement = Placement(parent, body, child, base_state, T_parent_origin @ state.pose)
        return replace(estimate, placement=placement)

    def awaits(self, topic: str) -> bool:
        """Return whether silence on `topic` is a fault."""
        return True

    def why_stalled(self) -> str | None:
        """Return why messages that do arrive lead to no job."""
        return None

    def reset(self) -> None:  # noqa: B027 - only a mode with a track has something to forget.
        """Forget the track."""

    def _origin(self, base: str, T_base_sensor: Array) -> Array:
        """Return the pose, in the published parent frame, of the frame that estimates are in."""
        return np.eye(4)
