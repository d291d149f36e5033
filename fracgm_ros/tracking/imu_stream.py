"""An IMU's latest samples, at the times when they were taken. A faulty one leaves a gap."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.geometry import Array

# Samples that are kept, at least: a minute at 1 kHz.
MOST_SAMPLES = 60_000
# Seconds, and usual periods: samples are interpolated across the longer of the two.
LONGEST_GAP, GAP_PERIODS = 0.03, 2.5
# Seconds. An IMU that is slower says too little of the motion between its samples.
LONGEST_PERIOD = 0.11
# Seconds by which a message can be overtaken on its way. Anything older is a jump in time.
MAX_LATENESS = 0.5
# No gyro or accelerometer reads more, in any unit in use.
LARGEST_READING = 1e5
# A gyro is saturated once an axis has stayed at its highest reading for this many samples. None
# has a range under the second number, 115 deg/s in rad/s.
SATURATED_SAMPLES, LEAST_RANGE = 3, 2.0
# Samples on each side of a stamp from which its time is restored: five batches of 0.2 s at 1 kHz.
NEIGHBOURS = 1000
# Periods: stamps that are closer are of one batch. A Livox's own stamps come as close as 0.5.
BATCH_SPACING = 1 / 3
# Median deviations by which jitter can delay a batch: 3.4 standard deviations of normal jitter.
JITTER = 5.0


class ImuStream:
    """Rows of stamp, angular velocity and specific force, in the order of their stamps."""

    def __init__(self, warn: Callable[[str], object]) -> None:
        self._warn, self._stamps, self._values = warn, array("d"), array("d")
        self._highest, self._at_highest = LEAST_RANGE, 0
        self.delay = 0.0  # The most seconds that a sample has lately waited for its batch.
        self._latest: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def newest(self) -> float:
        """The last sample's time; minus infinity without samples."""
        return float(self._samples(len(self), len(self))[0][-1]) if self else -math.inf

    def period(self) -> float:
        """Return the usual seconds between the latest samples; 0 while there is only one."""
        steps = np.diff(np.unique(self._samples(len(self), len(self))[0]))
        return float(np.median(steps)) if len(steps) else 0.0

    def add(self, stamp: float, angular_velocity: ArrayLike, force: ArrayLike | None) -> None:
        """Take one sample. Raises ValueError for an argument of the wrong type or shape."""
        if not isinstance(stamp, float | int | np.integer | np.floating):
            raise ValueError(f"stamp must be a number of seconds, got {stamp!r:.80}")
        rates, unknown = _three(angular_velocity, "angular_velocity"), (math.nan,) * 3
        forces = unknown if force is None else _three(force, "linear_acceleration")
        if force is not None and not math.hypot(*forces) < LARGEST_READING:
            self._warn("skipping IMU accelerations that are NaN or absurd")
            forces = unknown
        # A sample without rates keeps its place, or its batch would seem to be short of one.
        if not (math.isfinite(stamp) and math.hypot(*rates) < LARGEST_READING):
            self._warn("skipping IMU samples whose stamp or angular velocity is NaN or absurd")
            rates = unknown
        elif self._is_saturated(rates):
            self._warn("the gyro is saturated in fast turns; the lidar alone tracks those")
            rates = unknown
        if math.isfinite(stamp):
            self._insert(float(stamp), array("d", rates + forces))

    def around(self, start: float, end: float) -> Array:
        """Return the (N, 7) rows between two times, with one more on each side if there is one."""
        times, values = self._samples(*(bisect_left(self._stamps, each) for each in (start, end)))
        is_later = np.diff(times, prepend=-math.inf) > 0
        if 2 < is_later.sum() < len(times):  # Two stamps are too few to tell batches by.
            self._warn("the IMU's stamps repeat or are out of order")
        kept = np.flatnonzero(is_later & np.isfinite(values[:, 0]))
        first = max(bisect_right(times[kept], start) - 1, 0)
        kept = kept[first : bisect_left(times[kept], end) + 1]
        return np.column_stack([times[kept], values[kept]])

    def covering(self, start: float, end: float) -> Array | None:
        """Return those rows, or None if they have a gap between the two times."""
        rows = self.around(start, end)
        if len(rows) < 2:
            return None
        longest = max(np.diff(rows[:, 0]).max(), rows[0, 0] - start, end - rows[-1, 0])
        if longest > LONGEST_GAP and not longest / GAP_PERIODS <= self.period() < LONGEST_PERIOD:
            return None
        if (missing := end - rows[-1, 0]) > GAP_PERIODS * (rows[-1, 0] - rows[-2, 0]):
            # The last batch is still to come: go on in a straight line.
            earlier = rows[min(bisect_left(rows[:, 0], rows[-1, 0] - missing), len(rows) - 2)]
            slope = (rows[-1] - earlier) / (rows[-1, 0] - earlier[0])
            rows = np.vstack([rows, rows[-1] + missing * slope])
        return rows

    def _insert(self, stamp: float, values: array[float]) -> None:
        stamps = self._stamps
        if stamps and stamps[-1] - stamp > MAX_LATENESS:
            self._warn("the IMU's stamps have jumped back; its later samples are dropped")
            place = bisect_left(stamps, stamp)
            del stamps[place:], self._values[6 * place :]
        place = bisect_right(stamps, stamp)
        is_copy = place > 0 and stamps[place - 1] == stamp
        is_copy = is_copy and self._values[6 * place - 6 : 6 * place].tobytes() == values.tobytes()
        if is_copy or place < len(stamps):
            self._warn("the IMU's stamps repeat or are out of order")
        if not is_copy:
            stamps.insert(place, stamp)
            self._values[6 * place : 6 * place] = values
        if len(stamps) > 2 * MOST_SAMPLES:
            del stamps[:MOST_SAMPLES], self._values[: 6 * MOST_SAMPLES]

    def _samples(self, first: int, last: int) -> tuple[Array, Array]:
        """Return the times and (N, 6) values between two places, and of their neighbours."""
        first, last = max(first - NEIGHBOURS, 0), last + NEIGHBOURS
        stamps = np.frombuffer(self._stamps[first:last])
        values = np.frombuffer(self._values[6 * first : 6 * last]).reshape(-1, 6)
        if (times := _restored(stamps, values[:, :3])) is None:
            return stamps, values
        self._warn("the IMU is stamped on arrival, in batches; its sample times are restored")
        self.delay = float((stamps - times).max())
        return times, values

    def _is_saturated(self, rates: tuple[float, ...]) -> bool:
        """A steady turn, as a simulator gives it, repeats the other axes too."""
        highest, earlier, self._latest = max(map(abs, rates)), self._latest, rates
        if highest == self._highest:
            self._at_highest += rates != earlier
        else:
            self._highest, self._at_highest = max(highest, self._highest), 0
        return self._at_highest >= SATURATED_SAMPLES


def _restored(stamps: Array, rates: Array) -> Array | None:
    """Return the times of samples that were stamped in batches; None if they were not.

    Between two losses, samples are evenly spaced, and as late as their arrivals allow.
    """
    steps = np.diff(stamps)
    mean = np.minimum(steps, MAX_LATENESS).sum() / max(len(steps), 1)
    is_close = steps <= BATCH_SPACING * mean
    ends = np.flatnonzero(~is_close)  # The last sample of each batch but the newest.
    if len(ends) < 2 or not is_close.any():
        return None
    changes = np.nan_to_num(np.abs(np.diff(rates, axis=0)).sum(axis=1))
    if BATCH_SPACING * np.median(changes[ends]) > np.median(changes[is_close]):
        return None  # The rates jump across the pauses: those are gaps.
    counts, spans = np.diff(ends), np.diff(stamps[ends])
    period = spans.sum() / counts.sum()
    for _ in range(3):
        delays = spans - period * counts
        jitter = JITTER * np.median(np.abs(delays - np.median(delays)))
        tolerance = max((1 - BATCH_SPACING) * period, jitter)
        # One slope through the ends of all stretches between losses, each about its own middle.
        stretch = np.append(0, np.cumsum(delays > tolerance))
        centred = ends - (np.bincount(stretch, ends) / np.bincount(stretch))[stretch]
        if centred.any():
            period = centred @ (stamps[ends] - stamps[0]) / (centred @ centred)
    if not ((steps[:-1] > period + tolerance / 2) & (steps[1:] < BATCH_SPACING * period)).any():
        return None  # No pause is made up for: they are gaps.
    # The newest batch may be incomplete.
    delays = np.append(delays, stamps[-1] - stamps[ends[-1]] - period * counts.max())
    firsts, even = np.append(0, ends[delays > tolerance] + 1), period * np.arange(len(stamps))
    starts = np.minimum.accumulate((stamps - even)[::-1])[::-1][firsts]
    times: Array = even + np.repeat(starts, np.diff(firsts, append=len(stamps)))
    return times


def _three(value: Any, name: str) -> tuple[float, ...]:
    try:
        x, y, z = value.tolist() if isinstance(value, np.ndarray) else value
        return x + 0.0, y + 0.0, z + 0.0
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be three numbers, got {value!r:.80}") from None
