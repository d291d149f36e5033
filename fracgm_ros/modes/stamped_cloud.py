"""A cloud message as arrays, whether rclpy or a recording delivered it."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fracgm_ros.cloud.planar import lies_in_xy_plane
from fracgm_ros.geometry import Array
from fracgm_ros.io.occupancy_grid import OccupancyGrid
from fracgm_ros.io.pointcloud2 import stamp_seconds


@dataclass(frozen=True, eq=False)
class StampedCloud:
    """The content of one message.

    Attributes:
        header: the message's, so that outputs can carry its stamp to the nanosecond.
        points: (N, 3), invalid ones included.
        times: (N,) seconds after the stamp at which each point was measured; None if unknown.
        partners, sigma: for correspondences, each point's (N, 3) target point and (N,) noise.
        grid: for an OccupancyGrid, its cells; the points are the occupied ones.
        received: when the message was read, in monotonic seconds.
    """

    header: Any
    points: Array
    times: Array | None = None
    partners: Array | None = None
    sigma: Array | None = None
    grid: OccupancyGrid | None = None
    received: float = field(default_factory=time.monotonic)

    @property
    def stamp(self) -> float:
        """The header stamp in seconds."""
        return stamp_seconds(self)

    @cached_property
    def time_span(self) -> tuple[float, float]:
        """The seconds after the stamp of the first and the last point."""
        return (0.0, 0.0) if self.times is None else (self.times.min(), self.times.max())

    @cached_property
    def is_2d(self) -> bool:
        """Whether the points lie in the frame's x-y plane, as a 2D scanner's do."""
        return lies_in_xy_plane(self.points)

    @property
    def frame(self) -> str:
        """The frame of the points."""
        return frame_name(self.header.frame_id)


def stamp_nanoseconds(header: Any) -> int:
    """Return a header's stamp without rounding."""
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def frame_name(frame: str) -> str:
    """Return a name without the leading slash that ROS 1 writes and tf2 refuses."""
    return frame.strip().lstrip("/")
