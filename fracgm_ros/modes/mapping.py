"""``mode:=map``: odometry whose scans make a map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, rotated
from fracgm_ros.mapping.builder import MapBuilder
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.localize import MAP_FRAME
from fracgm_ros.modes.sequential import SequentialMode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError


class MappingMode(SequentialMode):
    """The map's frame is where the robot was at the first scan.

    The robot is ``base_frame``, or the rigid body that TF fixes the sensor to. Its axes are those
    that ``mode:=localize`` expects of a 2D map.

    Attributes:
        builder: the map so far. The caller has it close its loops, on any thread.
    """

    def __init__(self, settings: NodeSettings, tree: FrameTree) -> None:
        super().__init__(settings, tree)
        self.builder, self._has_begun, self._has_base = MapBuilder(), False, False

    def awaits_mount(self, cloud: StampedCloud) -> bool:
        """Return whether a cloud would be the first, and TF may yet tell its sensor's mounting.

        TF often comes a moment after the first scan. It is whole once it reaches a moving frame.
        """
        is_open = not (self._has_begun or frame_name(self.settings.base_frame))
        return is_open and self.body_of(cloud) not in self.tree.edges

    def is_ready(self, source: StampedCloud) -> bool:
        return super().is_ready(source) and not self.awaits_mount(source)

    def add(self, topic: str, cloud: StampedCloud) -> Job:
        job, odometry, builder = super().add(topic, cloud), self._odometry, self.builder
        mount, self._has_begun = None if builder.key_frames else self._mount(cloud), True

        def step() -> ModeResult:
            result = job.run()
            if result.verdict == "accepted" and odometry.latest is not None:
                builder.take(odometry.latest, result.inertial, mount)
            T, state = builder.T_map_odometry(), result.state
            state = replace(state, pose=T @ state.pose, covariance=rotated(state.covariance, T))
            return replace(result, parent=MAP_FRAME, state=state)

        return Job(cloud, step)

    def finisher(self, solves: bool = True) -> Callable[[], FinishedMap | None]:
        """Return the task that makes the map so far, in the published frame, on any thread."""
        builder, turn = self.builder, self._levelling.of(np.eye(4))
        base_up = np.array([0.0, 0.0, 1.0]) if self._has_base else None
        return lambda: (it := builder.finish(solves)) and replace(it, base_up=base_up).moved(turn)

    def states(self) -> dict[str, str]:
        return {"key_frames": str(self.builder.key_frames), "loops": str(self.builder.loops)}

    def reset(self) -> None:
        super().reset()
        self.builder = MapBuilder()

    def _mount(self, cloud: StampedCloud) -> Array | None:
        """Return the sensor's 4x4 pose on the robot. Note whether that is a base, which is level:
        a driver's own frames, such as a camera's, may hang at any angle."""
        named = frame_name(self.settings.base_frame)
        body = named or self.body_of(cloud)
        mount = None if body == cloud.frame else self._extrinsics(body, cloud)
        is_base = named or body.rpartition("/")[2].startswith("base")
        is_base = is_base or (mount is not None and body in self.tree.edges)
        self._has_base = bool(is_base) and not isinstance(mount, FrameError)
        return None if isinstance(mount, FrameError) else mount

    def _origin(self, base: str, T_base_sensor: Array) -> Array:
        return np.eye(4)
