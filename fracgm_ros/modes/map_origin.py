"""Where the robot is in a map that has not begun."""

from __future__ import annotations

import numpy as np

from fracgm_ros.modes.estimate import Placement
from fracgm_ros.modes.localize import MAP_FRAME
from fracgm_ros.modes.mapping import MappingMode
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError
from fracgm_ros.odometry.extrinsics import FrameState
from fracgm_ros.registration.result import UNKNOWN_VARIANCE


def at_origin(mode: MappingMode, scan: StampedCloud) -> Placement | None:
    """Return the robot at the map's origin, where an accepted first scan would have put it.

    Return None if the map has begun, or TF does not join the scan's frame to ``base_frame``.
    """
    settings = mode.settings
    if mode.builder.key_frames:
        return None
    body = frame_name(settings.base_frame) or mode.body_of(scan)
    try:
        mount = mode.tree.look_up_near(body, scan.frame, scan.stamp)
    except FrameError:
        return None
    parent, child = frame_name(settings.parent_frame), frame_name(settings.child_frame)
    state = FrameState(np.eye(4), UNKNOWN_VARIANCE * np.eye(6))
    return Placement(parent or MAP_FRAME, scan.frame, body, child or body, state, mount)
