"""What the node adds in ``mode:=localize``: loading the map, showing it, and hints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
from std_msgs.msg import Header

from fracgm_ros.errors import InputError
from fracgm_ros.io.files import one_line
from fracgm_ros.modes.localize import LoadedMap, LocalizeMode
from fracgm_ros.ros.qos import Endpoints
from fracgm_ros.ros.worker import Worker

# Most points on ~/map: 3.6 MB, which RViz draws smoothly.
SHOWN_POINTS = 300_000


class MapServer:
    """Loads maps on a thread of its own. `fault` says why the last one failed; "" if it did not."""

    def __init__(self, endpoints: Endpoints, mode: LocalizeMode, on_restart: Callable[[], None]):
        """`on_restart` is called when the poses so far no longer hold."""
        self._node, self._mode, self._on_restart, self.fault = endpoints.node, mode, on_restart, ""
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._publisher = endpoints.advertise(PointCloud2, "~/map", latched)
        endpoints.subscribe(PoseWithCovarianceStamped, "/initialpose", self._on_hint, 1)
        self._loader: Worker[tuple[LoadedMap, Any]] = Worker(
            self._node.create_guard_condition(self._on_loaded).trigger
        )

    def refresh(self) -> None:
        """Start to load the map if there is a new one."""
        if load := self._mode.next_load():

            def load_and_thin() -> tuple[LoadedMap, Any]:
                loaded = load()
                return loaded, loaded.prior_map.downsampled(SHOWN_POINTS)

            self._loader.submit(load_and_thin)

    def close(self) -> None:
        """Let no load that is under way call back."""
        self._loader.forget()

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
                header = Header(frame_id=self._mode.parent)
                self._publisher.publish(create_cloud_xyz32(header, shown.astype(np.float32)))
                logger.info(f"the map has {len(loaded.prior_map.points)} points")

    def _on_hint(self, message: PoseWithCovarianceStamped) -> None:
        try:
            self._mode.hint(message)
        except InputError as error:
            self._node.get_logger().warning(str(error))
        else:
            self._on_restart()
            self._node.get_logger().info("searching around the initial pose")
