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
        self.builder = MapBuilder()

    def add(self, topic: str, cloud: StampedCloud) -> Job:
        job, odometry, builder = super().add(topic, cloud), self._odometry, self.builder
        mount = None if builder.key_frames else self._mount(cloud)

        def step() -> ModeResult:
            result = job.run()
            if result.verdict == "accepted" and odometry.latest is not None:
                builder.take(odometry.latest, mount)
            T, state = builder.T_map_odometry(), result.state
            state = replace(state, pose=T @ state.pose, covariance=rotated(state.covariance, T))
            return replace(result, parent=MAP_FRAME, state=state)

        return Job(cloud, step)

    def finisher(self, solves: bool = True) -> Callable[[], FinishedMap | None]:
        """Return the task that makes the map so far, in the published frame, on any thread."""
        builder, turn = self.builder, self._levelling.of(np.eye(4))
        return lambda: (found := builder.finish(solves)) and found.moved(turn)

    def states(self) -> dict[str, str]:
        return {"key_frames": str(self.builder.key_frames), "loops": str(self.builder.loops)}

    def reset(self) -> None:
        super().reset()
        self.builder = MapBuilder()

    def _mount(self, cloud: StampedCloud) -> Array | None:
        body = frame_name(self.settings.base_frame) or self.body_of(cloud)
        mount = None if body == cloud.frame else self._extrinsics(body, cloud)
        return None if isinstance(mount, FrameError) else mount

    def _origin(self, base: str, T_base_sensor: Array) -> Array:
        return np.eye(4)
