"""Whether a correction puts walls where other key frames have seen free space.

A loop between two aisles that are alike fits at both of its ends. But it bends the way between
them through the racks.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.geometry import Array, invert
from fracgm_ros.mapping.key_frames import KeyFrame
from fracgm_ros.mapping.moved import clear_ranges, drop_passed
from fracgm_ros.tracking.candidate import DISTINCT

# Key frames that are tested, and points of each.
TESTED_FRAMES, TESTED_POINTS = 100, 500
# Two key frames conflict if one sees through this share of the other's points. What has moved
# explains less.
CONFLICT_SHARE = 0.1


def count_conflicts(frames: Sequence[KeyFrame], poses: Array, first: int, span: int) -> int:
    """Count the key frames from `first` on that conflict, at (N, 4, 4) `poses`, with another.

    That is the nearest of those that lie at least `span` before it.
    """
    places, count, first = poses[:, :3, 3], 0, max(first, span)
    for later in range(first, len(frames), max(len(frames) - first, 0) // TESTED_FRAMES + 1):
        distances = np.linalg.norm(places[: later - span + 1] - places[later], axis=1)
        if distances.min() < frames[later].radius:
            earlier = int(distances.argmin())
            pair, T = (frames[earlier], frames[later]), invert(poses[earlier]) @ poses[later]
            shares = _passed(pair[0], pair[1], T), _passed(pair[1], pair[0], invert(T))
            count += max(shares) > CONFLICT_SHARE
    return count


def _passed(viewer: KeyFrame, other: KeyFrame, T_viewer_other: Array) -> float:
    """Return the share of the other's points that the viewer sees through."""
    points = np.ascontiguousarray(even_sample(other.points, TESTED_POINTS))
    is_kept, margin = np.ones(len(points), bool), DISTINCT * viewer.voxel_size
    clear = clear_ranges(viewer.points, viewer.is_2d)
    drop_passed(T_viewer_other, points, clear, margin, viewer.is_2d, is_kept)
    return 1 - float(is_kept.mean())
