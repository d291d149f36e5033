"""What the node adds in ``mode:=localize``: loading and showing the map; start poses."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
from std_msgs.msg import Header

from fracgm_ros.errors import InputError
from fracgm_ros.io.files import one_line
from fracgm_ros.modes.belief import Belief
from fracgm_ros.modes.estimate import ModeResult
from fracgm_ros.modes.localize import LoadedMap, LocalizeMode
from fracgm_ros.ros.inputs import REFRESH_PERIOD, Input, InputTopic
from fracgm_ros.ros.pose_file import PoseFile
from fracgm_ros.ros.qos import LATCHED, Endpoints
from fracgm_ros.ros.worker import Worker

# Most points on ~/map: 3.6 MB, which RViz draws smoothly.
SHOWN_POINTS = 300_000
POSE_TYPE = "geometry_msgs/msg/PoseWithCovarianceStamped"


def hear_poses(
    endpoints: Endpoints, name: str, on_pose: Callable[[PoseWithCovarianceStamped], None]
) -> None:
    """Subscribe to start poses: reliably, unless a publisher is best-effort."""
    topic = InputTopic("pose", name, POSE_TYPE, is_volatile=True)
    poses = Input(endpoints, topic, lambda kind: kind == POSE_TYPE, lambda _, pose: on_pose(pose))
    poses.refresh("auto")
    endpoints.repeat(REFRESH_PERIOD, partial(poses.refresh, "auto"))


class MapServer:
    """Loads maps on a thread of its own. `fault` says why the last one failed; "" if it did not."""

    def __init__(self, endpoints: Endpoints, mode: LocalizeMode, on_restart: Callable[[], None]):
        """`on_restart` is called when the poses so far no longer hold."""
        self._node, self._mode, self._on_restart, self.fault = endpoints.node, mode, on_restart, ""
        self._endpoints = endpoints
        self._publisher: Any = None
        hear_poses(endpoints, "initialpose", self.hint)
        self._loader: Worker[tuple[LoadedMap, Any]] = Worker(endpoints.trigger_of(self._on_loaded))
        path = mode.settings.pose_file
        self._pose_file = PoseFile(Path(path).expanduser(), mode.warn) if path else None
        if self._pose_file and self._pose_file.pose is not None:
            mode.start_at(Belief(self._pose_file.pose))
            self._node.get_logger().info(f"the last pose was read from {path}")

    def show_on(self, topic: str) -> None:
        """Publish each map as a cloud."""
        self._publisher = self._endpoints.advertise(PointCloud2, topic, LATCHED)

    def remember(self, estimate: ModeResult) -> None:
        """Keep the pose of the base for the next start."""
        if self._pose_file and (pose := self._mode.pose_of_base(estimate)) is not None:
            self._pose_file.keep(estimate.source.stamp, pose)

    def refresh(self) -> None:
        """Start to load the map if there is a new one, and to save the pose."""
        if self._pose_file:
            self._pose_file.save_soon()
        if load := self._mode.next_load():

            def load_and_thin() -> tuple[LoadedMap, Any]:
                loaded = load()
                return loaded, self._publisher and loaded.prior_map.downsampled(SHOWN_POINTS)

            self._loader.submit(load_and_thin)

    def close(self) -> None:
        """Let no load that is under way call back, and save the pose."""
        self._loader.close()
        if self._pose_file:
            self._pose_file.close()

    def _on_loaded(self) -> None:
        logger, before = self._node.get_logger(), self._mode.loaded
        for result in self._loader.take():
            if isinstance(result, Exception):
                kept = "; the old map stays in use" if before else ""
                self.fault = f"the map cannot be used: {one_line(result)}{kept}"
                logger.error(self.fault)
                continue
            self.fault, (loaded, shown) = "", result
            self._mode.use(loaded)
            if self._mode.loaded is not before:
                self._on_restart()
                if self._publisher:
                    header = Header(frame_id=self._mode.parent)
                    self._publisher.publish(create_cloud_xyz32(header, shown.astype(np.float32)))
                logger.info(f"the map has {len(loaded.prior_map.points)} points")

    def hint(self, message: PoseWithCovarianceStamped) -> None:
        """Start anew at a pose of the base, or log why not."""
        try:
            is_new = self._mode.hint(message)
        except InputError as error:
            self._node.get_logger().warning(str(error))
            return
        if is_new:
            self._on_restart()
            self._node.get_logger().info("searching around the initial pose")
