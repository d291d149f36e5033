"""An IMU's latest samples, as they were given. A faulty one leaves a gap and costs a warning."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.geometry import Array

# Seconds for which samples are kept, and the most samples: a minute at 1 kHz.
KEPT_SECONDS, MOST_SAMPLES = 30.0, 60_000
# Seconds, and usual periods: samples are interpolated across the longer of the two.
LONGEST_GAP, GAP_PERIODS = 0.03, 2.5
# Seconds. An IMU that is slower says too little of the motion between its samples.
LONGEST_PERIOD = 0.11
# Seconds by which a sample can be overtaken on its way. Anything older is a jump in time.
MAX_LATENESS = 0.5
# No gyro or accelerometer reads more, in any unit in use.
LARGEST_READING = 1e5
# A gyro is saturated once an axis has stayed at its highest reading for this many samples. None
# has a range under the second number, 115 deg/s in rad/s.
SATURATED_SAMPLES, LEAST_RANGE = 3, 2.0

_NO_FORCE = (math.nan,) * 3


class ImuStream:
    """Rows of stamp, angular velocity and specific force, in the order of their stamps."""

    def __init__(self, warn: Callable[[str], object]) -> None:
        self._warn = warn
        self._stamps: list[float] = []
        self._rows: list[tuple[float, ...]] = []
        self._highest, self._at_highest = LEAST_RANGE, 0
        self._latest: tuple[float, ...] = (math.nan,) * 3

    def __bool__(self) -> bool:
        return bool(self._stamps)

    @property
    def newest(self) -> float:
        """The last stamp; minus infinity without samples."""
        return self._stamps[-1] if self._stamps else -math.inf

    def add(self, stamp: float, angular_velocity: ArrayLike, force: ArrayLike | None) -> None:
        """Take one sample. Raises ValueError for an argument of the wrong type or shape."""
        if not isinstance(stamp, float | int | np.integer | np.floating):
            raise ValueError(f"stamp must be a number of seconds, got {stamp!r:.80}")
        stamp, rates = float(stamp), _three(angular_velocity, "angular_velocity")
        forces = _NO_FORCE if force is None else _three(force, "linear_acceleration")
        if not (math.isfinite(stamp) and math.hypot(*rates) < LARGEST_READING):
            self._warn("skipping IMU samples whose stamp or angular velocity is NaN or absurd")
            return
        if force is not None and not math.hypot(*forces) < LARGEST_READING:
            self._warn("skipping IMU accelerations that are NaN or absurd")
            forces = _NO_FORCE
        if self._is_saturated(rates):
            self._warn("the gyro is saturated in fast turns; the lidar alone tracks those")
            return
        stamps, place = self._stamps, len(self._stamps)
        if stamps and stamp <= stamps[-1]:
            if stamps[-1] - stamp > MAX_LATENESS:
                self._warn("the IMU's stamps have jumped back; its later samples are dropped")
                place = bisect_left(stamps, stamp)
                del stamps[place:], self._rows[place:]
            else:
                self._warn("the IMU's stamps repeat or are out of order")
                if stamps[place := bisect_left(stamps, stamp)] == stamp:
                    return
        stamps.insert(place, stamp)
        self._rows.insert(place, (stamp, *rates, *forces))
        if len(stamps) > 2 * MOST_SAMPLES:
            del stamps[:MOST_SAMPLES], self._rows[:MOST_SAMPLES]

    def forget_before(self, stamp: float) -> None:
        """Drop the samples that a track which has reached `stamp` no longer needs."""
        if self._stamps and self._stamps[0] < stamp - 2 * KEPT_SECONDS < self.newest:
            count = bisect_left(self._stamps, min(stamp, self.newest) - KEPT_SECONDS)
            del self._stamps[:count], self._rows[:count]

    def around(self, start: float, end: float) -> Array:
        """Return the (N, 7) rows between two stamps, with one more on each side if there is one."""
        first = max(bisect_right(self._stamps, start) - 1, 0)
        return np.array(self._rows[first : bisect_left(self._stamps, end) + 1]).reshape(-1, 7)

    def covering(self, start: float, end: float) -> Array | None:
        """Return those rows, or None if they have a gap between the two stamps."""
        rows = self.around(start, end)
        if len(rows) < 2:
            return None
        steps = rows[1:, 0] - rows[:-1, 0]
        longest = max(steps.max(), rows[0, 0] - start, end - rows[-1, 0])
        if longest <= LONGEST_GAP:
            return rows
        recent = np.diff(self._stamps[-50:])
        period = float(np.median(recent))
        return rows if period < LONGEST_PERIOD and longest <= GAP_PERIODS * period else None

    def _is_saturated(self, rates: tuple[float, ...]) -> bool:
        """A steady turn, as a simulator gives it, repeats the other axes too."""
        highest, earlier, self._latest = max(map(abs, rates)), self._latest, rates
        if highest == self._highest:
            self._at_highest += rates != earlier
        else:
            self._highest, self._at_highest = max(highest, self._highest), 0
        return self._at_highest >= SATURATED_SAMPLES


def _three(value: Any, name: str) -> tuple[float, ...]:
    try:
        x, y, z = value.tolist() if isinstance(value, np.ndarray) else value
        return x + 0.0, y + 0.0, z + 0.0
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be three numbers, got {value!r:.80}") from None
