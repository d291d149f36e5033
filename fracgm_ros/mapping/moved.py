"""What has moved: points through which the scans before and after their own have seen."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.range_image import PIXELS, draw, project
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array, invert
from fracgm_ros.mapping.key_frames import KeyFrame

# A frame is compared with those that lie this many before and after it.
STEPS = (1, 2, 4, 8, 16)
# Voxels by which a ray must end behind a point to have passed it.
MARGIN = 1.0
# Pixels to each side within which rays must surround a point. A 16-beam lidar's are 2 apart.
WIDEST = 5
# The width of an image with that margin.
PADDED = PIXELS + 2 * WIDEST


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
    clear: Array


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
            self._window.append(_Image(frame, pose, points, clear_ranges(points, frame.is_2d)))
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
                    drop_passed(T, points, seen.clear, margin, frame.is_2d, is_kept)
        return StaticPoints(frame, pose, is_kept)


def without_motion(frames: Iterable[KeyFrame], poses: Array) -> Iterator[StaticPoints]:
    """Yield key frames at (N, 4, 4) `poses`, without what has moved."""
    motion_filter = MotionFilter()
    for frame, pose in zip(frames, poses, strict=True):
        yield from motion_filter.add(frame, pose)
    yield from motion_filter.rest()


def clear_ranges(points: Array, is_2d: bool) -> Array:
    """Return for each pixel of a range image how far the rays to (N, 3) points have passed it.

    That is the shortest ray in the smallest square that has rays on all sides of the pixel, or 0.
    So a surface at a grazing angle is never passed: on one side the rays end before it.
    """
    pixels, clear = draw(points, np.zeros(3), 0.0), np.zeros((6, PIXELS, PADDED), np.float32)
    ranges = np.append(np.inf, np.sqrt(np.einsum("ni,ni->n", points, points))).astype(np.float32)
    for face in np.flatnonzero(pixels.max(axis=(1, 2))):
        _clear_face(pixels[face], ranges, is_2d, clear[face].reshape(-1))
    return clear


@kernel
def _clear_face(pixels: Array, ranges: Array, is_2d: bool, clear: Array) -> None:
    """Grow the squares of all pixels at once. Each square is kept at its first corner, in a padded
    image whose rows follow each other."""
    least = np.full((PADDED + 1) * PADDED, np.inf, np.float32)
    for p in range(PIXELS):
        for q in range(PIXELS):
            # A 2D scan's one line of rays stands for those above and below.
            ray = pixels[p, (PIXELS // 2) if is_2d else q]
            least[np.uint64((WIDEST + p) * PADDED + WIDEST + q)] = ranges[ray]
    quadrants = least.copy()
    for reach in range(1, WIDEST + 1):
        _widen(least)
        _widen(least)
        corner = (WIDEST - reach) * (PADDED + 1)  # of the first pixel's square
        square, above = least[corner:], quadrants[corner:]
        below, right = above[(reach + 1) * PADDED :], np.uint64(reach + 1)
        for i in range(np.uint64(len(clear) - 2 * WIDEST)):
            is_surrounded = max(above[i], above[i + right], below[i], below[i + right]) < np.inf
            clear[i] = max(clear[i], square[i] if is_surrounded else 0)
        _widen(quadrants)


@helper
def _widen(image: Array) -> None:
    """Give each pixel of a padded image the least of the 2 x 2 that begin at it."""
    for i in range(len(image) - PADDED - 1):
        image[i] = min(image[i], image[i + 1], image[i + PADDED], image[i + PADDED + 1])


@kernel
def drop_passed(
    T: Array, points: Array, clear: Array, margin: float, is_2d: bool, is_kept: Array
) -> None:
    """Clear `is_kept` of each point, moved by T, that lies well within the `clear_ranges`."""
    for i in range(len(points)):
        a, b, c = points[i, 0], points[i, 1], points[i, 2]
        x = T[0, 0] * a + T[0, 1] * b + T[0, 2] * c + T[0, 3]
        y = T[1, 0] * a + T[1, 1] * b + T[1, 2] * c + T[1, 3]
        z = T[2, 0] * a + T[2, 1] * b + T[2, 2] * c + T[2, 3]
        face, u, v, _ = project(x, y, 0.0 if is_2d else z)
        is_kept[i] &= clear[face, int(u), int(v)] < math.sqrt(x * x + y * y + z * z) + margin
