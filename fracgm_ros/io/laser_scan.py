"""Points from sensor_msgs/LaserScan messages, rclpy's and rosbags' alike."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.point_times import LONGEST_SWEEP

LASER_TYPE = "sensor_msgs/msg/LaserScan"


def read_laser_scan(message: Any) -> tuple[Array, Array | None]:
    """Return (N, 3) points at z = 0, and their (N,) seconds after the stamp if those are known.

    As REP 117 says, a range that is not finite, or lies outside the scan's limits, is no
    measurement; nor is 0. Its point is (0, 0, 0). Raises InputError.
    """
    with np.errstate(invalid="ignore"):
        ranges = np.array(message.ranges, np.float64)
    start, step = float(message.angle_min), float(message.angle_increment)
    if not len(ranges):
        raise InputError("the laser scan is empty: it has no ranges")
    if not (math.isfinite(start) and math.isfinite(step) and step):
        raise InputError(
            f"the laser scan's angle_min is {start:g} and its angle_increment {step:g}"
        )
    # Drivers write range_max itself for a beam that hit nothing. Some leave both limits at 0.
    farthest = message.range_max if message.range_max > 0 else math.inf
    is_valid = (ranges > 0) & ~(ranges < message.range_min) & (ranges < farthest)
    if not is_valid.any():
        raise InputError(
            f"the laser scan has no finite point: none of its {len(ranges)} ranges lies between "
            f"range_min {message.range_min:g} and range_max {message.range_max:g}"
        )
    ranges, beams = np.where(is_valid, ranges, 0.0), np.arange(len(ranges))
    angles = start + step * beams
    points = np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), 0.0 * beams])
    is_timed = 0 < abs(message.time_increment) * len(ranges) <= LONGEST_SWEEP
    return points, beams * float(message.time_increment) if is_timed else None
