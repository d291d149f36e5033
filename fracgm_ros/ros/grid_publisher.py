"""The grid of a map that is being made, on the topics where Nav2 expects a SLAM node's."""

from __future__ import annotations

import array
import math
import time
from collections.abc import Callable
from functools import partial

from nav_msgs.msg import MapMetaData, OccupancyGrid

from fracgm_ros.geometry import rigid
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.mapping.grid.drawing import DrawnGrid
from fracgm_ros.mapping.grid.ground import Heights
from fracgm_ros.mapping.live_grid import LiveGrid
from fracgm_ros.modes.localize import MAP_FRAME
from fracgm_ros.modes.mapping import MappingMode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import frame_name
from fracgm_ros.ros.messages import header_message, pose_message
from fracgm_ros.ros.qos import LATCHED, Endpoints
from fracgm_ros.ros.worker import Worker

# Seconds between looks at whether a grid is due.
CHECKING_PERIOD = 0.1
# Metres: a cell's edge unless it is set; that of slam_toolbox and of Nav2's costmaps.
USUAL_RESOLUTION = 0.05
# The thread rests so many times as long as it has drawn, so that most scans have all cores; but for
# no more than so many of the intervals that are set. At a lower priority, it could hold the GIL.
REST, LONGEST_REST = 2.0, 4.0

Update = tuple[OccupancyGrid, DrawnGrid]


class GridPublisher:
    """Publishes ``map`` and ``map_metadata``. The grid is drawn on a thread of its own."""

    def __init__(
        self, endpoints: Endpoints, mode: MappingMode, settings: Callable[[], NodeSettings]
    ) -> None:
        """`settings` returns the parameters' current values."""
        self._mode, self._settings, self._log = mode, settings, endpoints.node.get_logger()
        self._grid = endpoints.advertise(OccupancyGrid, "map", LATCHED)
        self._metadata = endpoints.advertise(MapMetaData, "map_metadata", LATCHED)
        self._worker: Worker[Update | None] = Worker(endpoints.trigger_of(self._on_drawn))
        self._builder, self._live = mode.builder, LiveGrid()
        self._drawn: tuple[int, NodeSettings] | None = None
        self._rested_since, self._said = -math.inf, set[str]()
        self._began, self._rest = 0.0, 0.0
        endpoints.repeat(CHECKING_PERIOD, self._check)

    def close(self) -> None:
        """End the thread."""
        self._worker.close()

    def _check(self) -> None:
        builder, settings = self._mode.builder, self._settings()
        if builder is not self._builder:
            self._worker.forget()
            self._builder, self._live = builder, LiveGrid()
            self._drawn, self._rested_since = None, -math.inf
        interval = settings.map_update_interval
        rest = min(max(self._rest, interval), LONGEST_REST * interval)
        is_due = 0 < rest <= time.monotonic() - self._rested_since
        if is_due and builder.revision and self._drawn != (builder.revision, settings):
            self._drawn, self._rested_since = (builder.revision, settings), math.inf
            finish, self._began = self._mode.finisher(solves=False), time.monotonic()
            self._worker.submit(partial(_update, self._live, finish, settings))

    def _on_drawn(self) -> None:
        for result in self._worker.take():
            self._rested_since = time.monotonic()
            self._rest = REST * (self._rested_since - self._began)
            if isinstance(result, Exception):
                self._live = LiveGrid()
                self._log.error(f"internal error while drawing the grid: {result!r}")
            elif result and self._builder is self._mode.builder:
                message, drawn = result
                self._grid.publish(message)
                self._metadata.publish(message.info)
                for text in sorted({*drawn.warnings} - self._said):
                    self._log.warning(text)
                self._said = {*drawn.warnings}


def _update(
    live: LiveGrid, finish: Callable[[], FinishedMap | None], settings: NodeSettings
) -> Update | None:
    if (found := finish()) is None:
        return None
    resolution = settings.map_resolution or USUAL_RESOLUTION
    drawn, T_map_level = live.update(found, resolution, Heights.of(settings))
    grid, frame = drawn.grid, frame_name(settings.parent_frame) or MAP_FRAME
    header = header_message(round(1e9 * found.stamps[-1]), frame)
    info = MapMetaData(
        map_load_time=header.stamp,
        resolution=grid.resolution,
        width=grid.cells.shape[1],
        height=grid.cells.shape[0],
        origin=pose_message(T_map_level @ rigid(None, grid.origin)),
    )
    return OccupancyGrid(
        header=header, info=info, data=array.array("b", grid.cells.tobytes())
    ), drawn
