"""What has moved: points through which the scans before and after their own have seen."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.range_image import NOTHING, PIXELS, draw, project
from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array, invert
from fracgm_ros.mapping.key_frames import KeyFrame

# A frame is compared with those that lie this many before and after it.
STEPS = (1, 2, 4, 8, 16)
# Voxels by which a ray must end behind a point to have passed it.
MARGIN = 1.0
# Pixels to each side within which rays must surround a point. A 16-beam lidar's are 2 apart.
WIDEST = 5
# One bit for each quadrant around a pixel.
ALL_SIDES = 0b1111


class StaticPoints(NamedTuple):
    """A `frame` at a 4x4 `pose` in the map, and which of its points have not moved."""

    frame: KeyFrame
    pose: Array
    is_kept: Array

    @property
    def points(self) -> Array:
        """Those (N, 3) points, in the frame's own axes."""
        points: Array = self.frame.points[self.is_kept]
        return points


class _Image(NamedTuple):
    frame: KeyFrame
    pose: Array
    points: Array
    pixels: Array


class MotionFilter:
    """Takes frames in order, and gives each back once the later ones have been seen."""

    def __init__(self) -> None:
        self._window: deque[_Image] = deque(maxlen=2 * STEPS[-1] + 1)

    def add(self, frame: KeyFrame, pose: Array) -> Iterator[StaticPoints]:
        """Take a frame at a 4x4 `pose`; yield the one that is now complete, if any."""
        if len(self._window) == 1 and self._window[0].frame.is_distorted:
            self._window.clear()
        if not (frame.is_distorted and self._window):
            points = frame.points
            self._window.append(_Image(frame, pose, points, draw(points, np.zeros(3), 0.0)))
            if len(self._window) > STEPS[-1]:
                yield self._static_points(len(self._window) - 1 - STEPS[-1])

    def rest(self) -> Iterator[StaticPoints]:
        """Yield the frames that `add` has not. They stay in the filter."""
        return map(self._static_points, range(len(self._window))[-STEPS[-1] :])

    def _static_points(self, index: int) -> StaticPoints:
        frame, pose, points, _ = self._window[index]
        is_kept, margin = np.ones(len(points), bool), MARGIN * frame.voxel_size
        for other in (index + sign * step for step in STEPS for sign in (-1, 1)):
            if 0 <= other < len(self._window):
                seen = self._window[other]
                if seen.frame.track == frame.track:
                    T = invert(seen.pose) @ pose
                    drop_passed(T, points, seen.points, seen.pixels, margin, frame.is_2d, is_kept)
        return StaticPoints(frame, pose, is_kept)


def without_motion(frames: Iterable[KeyFrame], poses: Array) -> Iterator[StaticPoints]:
    """Yield key frames at (N, 4, 4) `poses`, without what has moved."""
    motion_filter = MotionFilter()
    for frame, pose in zip(frames, poses, strict=True):
        yield from motion_filter.add(frame, pose)
    yield from motion_filter.rest()


@kernel
def drop_passed(
    T: Array, points: Array, seen: Array, pixels: Array, margin: float, is_2d: bool, is_kept: Array
) -> None:
    """Clear `is_kept` of each point, moved by T, that the range image of `seen` sees through.

    Rays on all sides of a point must pass it. So a surface at a grazing angle stays: on one side
    they end before it.
    """
    for i in range(len(points)):
        a, b, c = points[i, 0], points[i, 1], points[i, 2]
        x = T[0, 0] * a + T[0, 1] * b + T[0, 2] * c + T[0, 3]
        y = T[1, 0] * a + T[1, 1] * b + T[1, 2] * c + T[1, 3]
        z = T[2, 0] * a + T[2, 1] * b + T[2, 2] * c + T[2, 3]
        face, u, v, _ = project(x, y, 0.0 if is_2d else z)
        distance, row, column = math.sqrt(x * x + y * y + z * z), int(u), int(v)
        behind, sides, is_stopped = (distance + margin) ** 2, 0, False
        for reach in range(WIDEST + 1):
            for p in range(max(row - reach, 0), min(row + reach + 1, PIXELS)):
                stride = 1 if abs(p - row) == reach else 2 * reach  # Only the square's outline.
                for q in range(column - reach, column + reach + 1, stride):
                    if not 0 <= q < PIXELS or pixels[face, p, q] == NOTHING:
                        continue
                    j = pixels[face, p, q] - 1
                    squared = seen[j, 0] ** 2 + seen[j, 1] ** 2 + seen[j, 2] ** 2
                    is_stopped |= squared < behind
                    if p != row and (is_2d or q != column):
                        sides |= (3 if is_2d else 1 << (q > column)) << 2 * (p > row)
            if is_stopped or sides == ALL_SIDES:
                break
        is_kept[i] &= is_stopped or sides != ALL_SIDES
