"""A 3D lidar or a depth camera as a 2D scanner, for a 2D map."""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array, invert
from fracgm_ros.solver.motion import nearest_start
from fracgm_ros.tracking.sweep import Sweep

# Beams of the 2D scan in a whole turn.
BEAMS = 720
# Metres above or below the sensor at which a point may still be on what the map shows.
MAX_HEIGHT = 0.5
# A ray that points down may hit the floor, so its slope counts this many times.
DOWNWARD = 3.0


def tilt_of(T_map_scan: Array) -> Array:
    """Return the 4x4 rotation that levels the frame of a 4x4 pose."""
    axis = np.argmin(np.abs(T_map_scan[2, :3]))  # the most level one is called x
    tilt = np.eye(4)
    tilt[:3, :3] = np.roll(T_map_scan[:3, :3], -axis * (abs(T_map_scan[2, 0]) > 0.5), axis=1)
    level: Array = invert(nearest_start(tilt[None], "planar")[0]) @ T_map_scan
    level[:3, 3] = 0.0
    return level


def cut_level_slice(sweep: Sweep, T_level_scan: Array | None) -> None:
    """Keep, in each direction, the point nearest to the horizon. Without a tilt, z points up."""
    if T_level_scan is not None:
        sweep.turn(T_level_scan)
    points = sweep.points[np.abs(sweep.points[:, 2]) < MAX_HEIGHT]
    slopes = points[:, 2] / np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-9)
    points = points[np.argsort(np.maximum(slopes, -DOWNWARD * slopes), kind="stable")]
    beams = np.rint(np.arctan2(points[:, 1], points[:, 0]) * BEAMS / (2 * np.pi))
    sweep.points = points[np.unique(beams, return_index=True)[1]] * (1, 1, 0, 1)
    sweep.is_2d, sweep.T_level_scan = True, T_level_scan
