"""What all modes share: the way from a message to a pose in the user's frames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.io.scans import is_scan_type, read_scan
from fracgm_ros.modes.estimate import Job, ModeResult, Placement
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError
from fracgm_ros.odometry.extrinsics import FrameState, state_of_base

# Seconds by which TF may lag behind a cloud's stamp and still be worth waiting for.
MAX_WAIT = 0.25
# Half a turn about x: from the frame of a 2D scanner that hangs upside down to a level one.
UPSIDE_DOWN = np.diag([1.0, -1.0, -1.0, 1.0])


class Mode(ABC):
    """The node and ``fracgm evaluate`` take each message through the same calls::

        cloud = mode.read(message)  # An `Inbox` then holds it until `is_ready`.
        job = mode.add(topic, cloud)
        estimate = job.run()  # The node does this one on its worker thread.
        estimate = mode.place(estimate)

    Attributes:
        topics: the inputs' names; the first is the source, whose clouds get a pose each.
        has_track: whether poses follow each other, and so have a twist and a path.
        settings: may be replaced between two calls.
        tree: the robot's frames; the caller fills it.
        log, warn: are told what the user should know once.
    """

    topics: tuple[str, ...]
    has_track = False

    def __init__(self, settings: NodeSettings, tree: FrameTree) -> None:
        self.settings, self.tree = settings, tree
        self.log: Callable[[str], object] = lambda _: None
        self.warn: Callable[[str], object] = lambda _: None

    def takes(self, topic: str, message_type: str) -> bool:
        """Return whether `read` takes messages of this type on one of the `topics`."""
        return is_scan_type(message_type)

    def read(self, message: Any) -> StampedCloud:
        """Return the content of an input message. Raises InputError."""
        return StampedCloud(message.header, *read_scan(message, with_times=self.has_track))

    def in_place_of(self, header: Any) -> StampedCloud | None:
        """Return the cloud to go on with for a source that `read` has refused, if any."""
        return None

    def is_ready(self, source: StampedCloud) -> bool:
        """Return whether TF has what a source's pose will need, or will not have it soon."""
        base, sensor, tree = frame_name(self.settings.base_frame), source.frame, self.tree
        if base and not tree.joins(base, sensor):
            return False
        lag = source.stamp - tree.newest(base or sensor, sensor)
        if lag > MAX_WAIT:
            return not isinstance(self._extrinsics(base, source), FrameError)
        return lag <= 0

    @abstractmethod
    def add(self, topic: str, cloud: StampedCloud) -> Job | None:
        """Return the job that a cloud completes, if any."""

    def place(self, estimate: ModeResult) -> ModeResult:
        """Return the estimate with its placements, or rejected if TF lacks ``base_frame``."""
        is_accepted, belief = estimate.verdict == "accepted", estimate.belief
        if not is_accepted and belief is None:
            return estimate
        sensor = estimate.source.frame
        parent = frame_name(self.settings.parent_frame) or estimate.parent
        body = frame_name(self.settings.base_frame) or sensor
        frames = parent, sensor, body, frame_name(self.settings.child_frame) or body
        T_base_sensor = self._extrinsics(body, estimate.source)
        if isinstance(T_base_sensor, FrameError):
            reason = self._why_unplaced(sensor, body, T_base_sensor)
            return replace(estimate, verdict="rejected", reason=reason)

        def placed(state: FrameState) -> Placement:
            if body == sensor:
                return Placement(*frames, state, state.pose)
            T_parent_origin = self._origin(body, T_base_sensor)
            base_state = state_of_base(state, T_base_sensor, T_parent_origin)
            return Placement(*frames, base_state, T_parent_origin @ state.pose)

        placement = placed(estimate.state) if is_accepted else None
        return replace(
            estimate, placement=placement, believed=placed(belief) if belief else placement
        )

    def awaits(self, topic: str) -> bool:
        """Return whether silence on `topic` is a fault."""
        return True

    def why_stalled(self) -> str | None:
        """Return why messages that do arrive lead to no job."""
        return None

    def states(self) -> dict[str, str]:
        """Return the mode's own values for /diagnostics."""
        return {}

    def reset(self) -> None:  # noqa: B027 - only a mode with a track has something to forget.
        """Forget the track."""

    def body_of(self, cloud: StampedCloud) -> str:
        """Return the topmost frame of the rigid body that TF fixes a cloud's frame to."""
        edges, chain = self.tree.edges, self.tree.ancestors(cloud.frame)
        return next((f for f in chain[:-1] if not edges[f][1].static), chain[-1])

    def mount_of(self, cloud: StampedCloud) -> Array:
        """Return the 4x4 pose of a cloud's frame on that body."""
        return self.tree.look_up(self.body_of(cloud), cloud.frame, cloud.stamp)

    def levelling_of(self, cloud: StampedCloud) -> Array:
        """Return the 4x4 rotation, its own inverse, that turns a 2D scanner's z up."""
        return UPSIDE_DOWN if cloud.is_2d and self.mount_of(cloud)[2, 2] < 0 else np.eye(4)

    def _extrinsics(self, base: str, source: StampedCloud) -> Array | FrameError:
        try:
            return self.tree.look_up_near(base, source.frame, source.stamp)
        except FrameError as error:
            return error

    @staticmethod
    def _why_unplaced(sensor: str, base: str, error: FrameError) -> str:
        return f"no transform from {sensor!r} to base_frame {base!r} on TF: {error}"

    def _origin(self, base: str, T_base_sensor: Array) -> Array:
        """Return the pose, in the published parent frame, of the frame that estimates are in."""
        return np.eye(4)
