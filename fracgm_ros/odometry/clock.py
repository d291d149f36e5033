"""What a stamp means: time that has passed, a scan to skip, or a recording that starts again."""

from __future__ import annotations

import math

from fracgm_ros.tracking.imu_stream import MAX_LATENESS
from fracgm_ros.tracking.sweep import Sweep

# Different clouds in a row under the track's first stamp that show that stamps do not run.
FROZEN_AFTER = 3
# Seconds that are assumed between scans until stamps tell; most lidars turn at 10 Hz.
NOMINAL_INTERVAL = 0.1


class Clock:
    """The stamps of one track. Only accepted scans move it, so a bad scan's stamp does no harm.

    Attributes:
        interval: the usual seconds between two scans.
    """

    def __init__(self, first: Sweep) -> None:
        self._first = self._previous = self._latest = first.stamp
        self._first_fingerprint = self._fingerprint = first.fingerprint
        self._repeats = self._counted = self._jumps = 0
        self.interval, self._last_interval = NOMINAL_INTERVAL, math.inf

    @property
    def frozen(self) -> bool:
        """Whether all scans carry one stamp, such as 0, so that they are counted instead."""
        return self._repeats >= FROZEN_AFTER and self._latest == self._first

    def retract(self, stamp: float) -> bool:
        """Take back the latest stamp if this one shows that it ran ahead; return whether it did."""
        resumes = self._previous < stamp < min(self._latest, self._previous + 3.5 * self.interval)
        if not (resumes and self._latest - stamp > self.interval):
            return False
        self._latest, self._last_interval = (self._previous + stamp) / 2, self.interval
        return True

    def jumps_back(self, stamp: float) -> bool:
        """Return whether `stamp` is too old to be late. A short loop returns to its start."""
        limit = MAX_LATENESS / 2 if stamp <= self._first else MAX_LATENESS
        return self._latest - stamp > limit

    def may_be_one_bad_stamp(self, sweep: Sweep) -> bool:
        """Count a jump back. Return whether it is the first in a row, and not the first scan."""
        self._jumps += 1
        return self._jumps == 1 and sweep.fingerprint != self._first_fingerprint

    def seconds_to(self, sweep: Sweep) -> float:
        """Return the time since the last accepted scan: 0 or less for a scan to skip."""
        is_new, self._fingerprint = sweep.fingerprint != self._fingerprint, sweep.fingerprint
        if is_new and sweep.stamp == self._latest:
            self._repeats += 1
            if self.frozen:
                return NOMINAL_INTERVAL * (self._repeats - self._counted)
        return sweep.stamp - self._latest

    def advance(self, stamp: float) -> None:
        """Move on to an accepted scan."""
        if (interval := stamp - self._latest) > 0:
            self.interval, self._last_interval = min(interval, self._last_interval), interval
        self._previous, self._latest = self._latest, stamp
        self._counted, self._jumps = self._repeats, 0
