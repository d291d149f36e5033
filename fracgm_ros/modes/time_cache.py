"""One frame's poses in its parent over time, kept and interpolated as tf2 does."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from fracgm_ros.geometry import Array

# Seconds. Stamps since 1970 are floats with steps of a quarter of this.
SAME_STAMP = 1e-6
# Numbers in a pose: x, y, z, qx, qy, qz, qw.
_ROW = 7


class FrameError(Exception):
    """A transform cannot be looked up."""


class ExtrapolationError(FrameError):
    """A transform is known, but not at that stamp."""


class TimeCache:
    """Poses at rising `stamps`. A `static` one has a single pose for all time.

    Attributes:
        has_moved, has_translated: whether the pose, or its position, has ever changed.
    """

    def __init__(self, static: bool = False, duration: float = math.inf) -> None:
        """Keep poses for `duration` seconds before the newest."""
        self.static, self._duration = static, duration
        self.stamps, self._rows = array("d"), array("d")
        self.has_moved = self.has_translated = False

    def insert(self, stamp: float, row: Sequence[float]) -> None:
        """Add x, y, z and a unit quaternion. Data that is too old, or a repeated stamp, is lost."""
        stamps, rows, pose = self.stamps, self._rows, array("d", row)
        if self.static:
            self.clear()
        elif stamps and pose != rows[-_ROW:]:
            self.has_moved = True
            self.has_translated |= pose[:3] != rows[-_ROW : 3 - _ROW]
        index = bisect_left(stamps, stamp)
        if index < len(stamps) and stamps[index] == stamp:
            return
        stamps.insert(index, stamp)
        rows[_ROW * index : _ROW * index] = pose
        if old := bisect_left(stamps, stamps[-1] - self._duration):
            del stamps[:old], rows[: _ROW * old]

    def clear(self) -> None:
        """Forget every pose."""
        del self.stamps[:], self._rows[:]

    def period(self) -> float:
        """Return the usual seconds between two poses; 0 for fewer than two."""
        return float(np.median(np.diff(self.stamps))) if len(self.stamps) > 1 else 0.0

    def at(self, stamp: float, tolerance: float = SAME_STAMP, max_gap: float = math.inf) -> Array:
        """Return the 4x4 pose, interpolated linearly and by slerp. Raises ExtrapolationError.

        A stamp within `tolerance` of a known one is never out of range. None is made up across
        more than `max_gap` seconds.
        """
        stamps = self.stamps
        if self.static:
            return _matrix(self._row(0))
        if not stamps:
            raise ExtrapolationError("no transform has come since time jumped back")
        after = min(bisect_left(stamps, stamp), len(stamps) - 1)
        before = max(after - 1, 0)
        since, until = stamp - stamps[before], stamps[after] - stamp
        if since > 0 and until > 0 and since + until <= max_gap:
            return _matrix(_between(self._row(before), self._row(after), since / (since + until)))
        if min(abs(since), abs(until)) <= tolerance:
            return _matrix(self._row(before if abs(since) < abs(until) else after))
        raise ExtrapolationError(
            f"the stamp {stamp:.3f} would need extrapolation: transforms are known from "
            f"{stamps[0]:.3f} to {stamps[-1]:.3f}"
        )

    def _row(self, index: int) -> Sequence[float]:
        return self._rows[_ROW * index : _ROW * (index + 1)]


def _between(start: Sequence[float], end: Sequence[float], share: float) -> list[float]:
    cosine = sum(a * b for a, b in zip(start[3:], end[3:], strict=True))
    angle = max(math.acos(min(abs(cosine), 1.0)), 1e-9)
    first, second = math.sin((1 - share) * angle), math.sin(share * angle)
    second = -second if cosine < 0 else second
    position = [a + share * (b - a) for a, b in zip(start[:3], end[:3], strict=True)]
    return position + [first * a + second * b for a, b in zip(start[3:], end[3:], strict=True)]


def _matrix(row: Sequence[float]) -> Array:
    """SciPy's Rotation would take ten times as long for one pose."""
    tx, ty, tz, x, y, z, w = row
    s = 2 / (x * x + y * y + z * z + w * w)
    return np.array(
        [
            [1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w), tx],
            [s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w), ty],
            [s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y), tz],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )
