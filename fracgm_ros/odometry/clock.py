"""What a stamp means: time that has passed, a scan to skip, or a recording that starts again."""

from __future__ import annotations

from fracgm_ros.odometry.sweep import Sweep

# Seconds by which a message can be overtaken on its way. Anything older is a jump in time.
MAX_LATENESS = 0.5
# Different clouds in a row under the track's first stamp that show that stamps do not run.
FROZEN_AFTER = 3
# Seconds that are then assumed between scans; most lidars turn at 10 Hz.
NOMINAL_INTERVAL = 0.1


class Clock:
    """The stamps of one track. Only accepted scans move it, so a bad scan's stamp does no harm."""

    def __init__(self, first: Sweep) -> None:
        self._first = self._latest = first.stamp
        self._fingerprint = first.fingerprint
        self._repeats = self._counted = 0

    @property
    def frozen(self) -> bool:
        """Whether all scans carry one stamp, such as 0, so that they are counted instead."""
        return self._repeats >= FROZEN_AFTER and self._latest == self._first

    def jumps_back(self, stamp: float) -> bool:
        """Return whether `stamp` is too old to be late. A short loop returns to its start."""
        limit = MAX_LATENESS / 2 if stamp <= self._first else MAX_LATENESS
        return self._latest - stamp > limit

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
        self._latest, self._counted = stamp, self._repeats
