"""The message types that hold a scan, behind one reader."""

from __future__ import annotations

from typing import Any

from fracgm_ros.geometry import Array
from fracgm_ros.io.laser_scan import LASER_TYPE, read_laser_scan
from fracgm_ros.io.livox import is_livox_type
from fracgm_ros.io.point_times import read_times
from fracgm_ros.io.pointcloud2 import CLOUD_TYPE, read_points


def is_scan_type(name: str) -> bool:
    """Return whether `read_scan` takes this type; a Livox message, once `read_livox` has."""
    return name in (CLOUD_TYPE, LASER_TYPE) or is_livox_type(name)


def read_scan(message: Any, with_times: bool = True) -> tuple[Array, Array | None]:
    """Return (N, 3) points, invalid ones included, and their (N,) seconds after the stamp or None.

    Raises InputError.
    """
    if hasattr(message, "ranges"):
        return read_laser_scan(message)
    points = read_points(message)
    return points, read_times(message, points) if with_times else None
