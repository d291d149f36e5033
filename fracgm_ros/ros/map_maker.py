"""What the node adds in ``mode:=map``: closing loops, showing the map, and saving it.

Each of these runs on a thread of its own, so none holds up a scan.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from sensor_msgs.msg import PointCloud2
from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
from std_msgs.msg import Header
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import one_line
from fracgm_ros.io.map_yaml import MAP_SUFFIXES
from fracgm_ros.io.outputs import write_together
from fracgm_ros.mapping.builder import MapBuilder
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.mapping.folder import folder_of
from fracgm_ros.modes.localize import MAP_FRAME
from fracgm_ros.modes.mapping import MappingMode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import frame_name
from fracgm_ros.ros.grid_publisher import GridPublisher
from fracgm_ros.ros.map_server import SHOWN_POINTS
from fracgm_ros.ros.markers import loop_markers
from fracgm_ros.ros.qos import LATCHED, Endpoints
from fracgm_ros.ros.worker import Worker

# Seconds between looks for new key frames, and between two views of the map.
CLOSING_PERIOD, SHOWING_PERIOD = 0.1, 2.0

# Points, the (L, 2, 3) ends of the loops, and the map's resolution.
Sketch = tuple[Array, Array, float]


class MapMaker:
    """Serves ``~/save_map``, and publishes ``~/map``, ``~/loops`` and the grid."""

    def __init__(
        self, endpoints: Endpoints, mode: MappingMode, settings: Callable[[], NodeSettings]
    ) -> None:
        """`settings` returns the parameters' current values."""
        self._mode, self._settings, self._log = mode, settings, endpoints.node.get_logger()
        self._cloud = endpoints.advertise(PointCloud2, "~/map", LATCHED)
        self._loops = endpoints.advertise(MarkerArray, "~/loops", LATCHED)
        self._closer: Worker[None] = Worker(endpoints.trigger_of(self._on_closed))
        self._painter: Worker[Sketch | None] = Worker(endpoints.trigger_of(self._on_sketched))
        self._grid = GridPublisher(endpoints, mode, settings)
        self._saver: Worker[str] = Worker(endpoints.trigger_of(self._on_saved))
        self._shown: tuple[MapBuilder, int] | None = None
        self._saving: Any = None  # the future of the request in hand
        self._written: tuple[MapBuilder, set[Path]] = mode.builder, set()
        endpoints.repeat(CLOSING_PERIOD, self._close_loops)
        endpoints.repeat(SHOWING_PERIOD, self._show)
        # In a group of its own, a request that waits lets all other callbacks run.
        group = ReentrantCallbackGroup()
        endpoints.node.create_service(Trigger, "~/save_map", self._on_save, callback_group=group)

    def close(self) -> None:
        """End the threads."""
        for worker in self._closer, self._painter, self._saver:
            worker.close()
        self._grid.close()

    def _close_loops(self) -> None:
        if self._mode.builder.waiting:
            self._closer.submit(self._mode.builder.close_loops)

    def _on_closed(self) -> None:
        for error in filter(None, self._closer.take()):
            self._log.error(f"internal error while closing loops: {error!r}")

    def _show(self) -> None:
        builder = self._mode.builder
        is_watched = self._cloud.get_subscription_count() or self._loops.get_subscription_count()
        if is_watched and self._shown != (builder, builder.key_frames):
            self._shown = builder, builder.key_frames
            self._painter.submit(partial(_sketch, self._mode.finisher(solves=False)))

    def _on_sketched(self) -> None:
        header = Header(frame_id=frame_name(self._settings().parent_frame) or MAP_FRAME)
        for result in filter(None, self._painter.take()):
            if isinstance(result, Exception):
                self._log.error(f"internal error while drawing the map: {result!r}")
                continue
            points, lines, resolution = result
            self._cloud.publish(create_cloud_xyz32(header, points.astype(np.float32)))
            self._loops.publish(loop_markers(header, lines, resolution))

    async def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self._saving is not None:
            response.message = "the map is being saved; ask again when that is done"
            return response
        builder, settings = self._mode.builder, self._settings()
        if self._written[0] is not builder:  # A new map does not replace the one before a reset.
            self._written = builder, set()
        path = Path(settings.map or time.strftime("map_%Y%m%d_%H%M%S")).expanduser().absolute()
        self._saving = Future()
        self._saver.submit(partial(_save, self._mode.finisher(), settings, path, self._written[1]))
        result = await self._saving
        self._saving, response.success = None, isinstance(result, str)
        if response.success:
            response.message = result
            self._log.info(response.message)
        else:
            response.message = f"the map is not saved: {one_line(result)}"
            self._log.error(response.message)
        return response

    def _on_saved(self) -> None:
        for result in self._saver.take():
            self._saving.set_result(result)


def _sketch(finish: Callable[[], FinishedMap | None]) -> Sketch | None:
    found = finish()
    if found is None:
        return None
    return found.sample(SHOWN_POINTS), found.key_poses[found.loops][:, :, :3, 3], found.spacing


def _save(
    finish: Callable[[], FinishedMap | None], settings: NodeSettings, path: Path, own: set[Path]
) -> str:
    """Write one map file, or a folder of all, and return what there is to say of it.

    Of what exists, only `own` files are replaced.
    """
    found = finish()
    if found is None:
        raise InputError("no scan has been accepted yet")
    found = found.upright(settings, settings.map_resolution)
    is_file = path.suffix and not path.is_dir()
    files = found.files(path) if is_file else folder_of(found, path)
    if others := [file for file in files if file.exists() and file not in own]:
        raise InputError(f"{others[0]} exists; set the parameter map to another name")
    write_together(files)
    own.update(files)
    has_grid = any(file.suffix.lower() in MAP_SUFFIXES for file in files)
    return "; ".join(
        filter(None, [f"saved {path}", *(found.comments if has_grid else [found.up_comment])])
    )
