"""The few scans that later ones are aligned to. While one serves, the pose does not drift."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array
from fracgm_ros.odometry.motion import separation
from fracgm_ros.validation.local import FitQuality

# A robot that goes back and forth among these does not drift. Each takes up to about 6 MB.
MAX_KEYFRAMES = 4
# Voxels between keyframes. Few links mean little drift, but the views grow apart.
SPACING = 10.0
# A scan of which less than this share lies near its keyframe shows something new.
KEYFRAME_COVERAGE = 0.8
# Free-space violations per inlier past which the scene is no longer the same.
MAX_CHANGE = 0.04


@dataclass(frozen=True, eq=False)
class Frame:
    """A placed scan: its 4x4 ``T_odom_scan``, and the 6x6 covariance of that in ROS's order."""

    scan: Scan
    pose: Array
    covariance: Array


class LocalMap:
    """The latest keyframes."""

    def __init__(self, first: Frame) -> None:
        self._keyframes = [first]

    def nearest(self, pose: Array, radius: float) -> Frame:
        """Return the keyframe whose view of things `radius` away is most like that from `pose`."""
        return min(self._keyframes, key=lambda frame: separation(frame.pose, pose, radius))

    def add(self, frame: Frame, radius: float, voxel_size: float) -> None:
        """Keep `frame`. It replaces an outdated view from the same place, or else the oldest."""
        others = [
            other
            for other in self._keyframes
            if separation(other.pose, frame.pose, radius) > SPACING / 2 * voxel_size
        ]
        self._keyframes = [*others, frame][-MAX_KEYFRAMES:]


def outgrows_keyframe(T_keyframe_scan: Array, quality: FitQuality, voxel_size: float) -> bool:
    """Return whether a scan that is so aligned to its keyframe should become one itself."""
    distance = math.hypot(*T_keyframe_scan[:3, 3])
    changed = quality.violations > MAX_CHANGE
    return distance > SPACING * voxel_size or quality.coverage < KEYFRAME_COVERAGE or changed
