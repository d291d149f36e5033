"""A cloud message as arrays, whether rclpy or a recording delivered it."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

from fracgm_ros.geometry import Array
from fracgm_ros.io.pointcloud2 import stamp_seconds


@dataclass(frozen=True, eq=False)
class StampedCloud:
    """The content of one message.

    Attributes:
        header: the message's, so that outputs can carry its stamp to the nanosecond.
        points: (N, 3), invalid ones included.
        times: (N,) seconds after the stamp at which each point was measured; None if unknown.
        partners, sigma: for correspondences, each point's (N, 3) target point and (N,) noise.
        received: when the message was read, in monotonic seconds.
    """

    header: Any
    points: Array
    times: Array | None = None
    partners: Array | None = None
    sigma: Array | None = None
    received: float = field(default_factory=time.monotonic)

    @property
    def stamp(self) -> float:
        """The header stamp in seconds."""
        return stamp_seconds(self)

    @property
    def frame(self) -> str:
        """The frame of the points."""
        return frame_name(self.header.frame_id)


def frame_name(frame: str) -> str:
    """Return a name without the leading slash that ROS 1 writes and tf2 refuses."""
    return frame.strip().lstrip("/")
