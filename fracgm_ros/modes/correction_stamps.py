"""How a correction such as map -> odom is dated, so that it lasts from one scan to the next."""

from __future__ import annotations

from collections import deque

from fracgm_ros.modes.mode import MAX_WAIT
from fracgm_ros.tracking.imu_stream import MAX_LATENESS

SECOND = 10**9  # in nanoseconds
# Nanoseconds from one stamp to a new value's, at least. tf2 ignores a repeated stamp.
LEAST_STEP = 10**6
# Scan intervals after which the scanner has stopped: one scan may be missing, and the next late.
SILENT_INTERVALS = 2.5
# The interval is the longest of this many recent ones.
RECENT_INTERVALS = 10
# Nanoseconds after which any scanner has stopped, also one whose interval is not yet known.
MAX_SILENCE = 5 * SECOND


class CorrectionStamps:
    """Gives the stamps, in nanoseconds, at which to send a correction. They only ever rise.

    tf2 sorts by stamp, so a new value that was dated before an old one would alternate with it.
    `now` is the newest stamp of the odometry below the correction, or None if there is none: no
    lookup can go past it, and it runs on while a scan is slow. `tolerance` is in seconds.
    """

    def __init__(self, from_first_scan: bool) -> None:
        """With `from_first_scan`, the first correction holds for the scans before it too."""
        self._from_first_scan = from_first_scan
        self._sent: int | None = None
        self._time: int | None = None
        self._first_scan: int | None = None
        self._last_scan: int | None = None
        self._heard_at = 0  # the odometry's time when the last scan came
        self._intervals: deque[int] = deque(maxlen=RECENT_INTERVALS)

    def hear_scan(self, stamp: int, now: int | None) -> None:
        """Note that the scanner works, whatever becomes of its scan."""
        if stamp == self._last_scan:
            return
        heard_at = stamp if now is None else now
        if self._last_scan is None:
            self._first_scan = stamp
        elif heard_at > self._heard_at:
            self._intervals.append(heard_at - self._heard_at)
        self._last_scan, self._heard_at = stamp, heard_at

    def has_jumped_back(self, now: int) -> bool:
        """Follow the time. Return whether it has jumped back since the last call."""
        has_jumped = self._time is not None and now < self._time - MAX_LATENESS * SECOND
        self._time = now
        return has_jumped

    def begin_again(self) -> None:
        """Forget the stamps so far, as after a jump back or for another pair of frames."""
        if self._sent is not None:
            self._sent, self._time, self._first_scan = None, None, self._last_scan

    def of_pose(self, stamp: int, tolerance: float, is_first: bool) -> list[int]:
        """Return at least one stamp for a new value. The first holds for its own scan too."""
        stamps = []
        if self._from_first_scan and self._sent is None and self._first_scan is not None:
            stamps += self._if_new(min(self._first_scan, stamp))
        if is_first:
            stamps += self._if_new(stamp)
        stamps += self._if_new(stamp + round(SECOND * tolerance))
        return stamps or self._if_new((self._sent or 0) + LEAST_STEP)

    def of_rejection(self, stamp: int, tolerance: float, now: int | None) -> list[int]:
        """Return the stamp, if any, that carries the last value through a scan without a pose."""
        # One stamp far ahead would make tf2 drop all that follow as too old.
        if now is not None and stamp > now + MAX_WAIT * SECOND:
            stamp = now
        return self._if_new(stamp + round(SECOND * tolerance))

    def of_odometry(self, tolerance: float, now: int | None) -> list[int]:
        """Return a stamp for the last value if half its tolerance is used up, and scans go on."""
        ahead = round(SECOND * tolerance)
        if not ahead or now is None or self._sent is None or now + ahead // 2 < self._sent:
            return []
        silence = round(SILENT_INTERVALS * max(self._intervals, default=MAX_SILENCE))
        end = self._heard_at + max(ahead, min(silence, MAX_SILENCE))
        return self._if_new(min(now + ahead, end))

    def _if_new(self, stamp: int) -> list[int]:
        if self._sent is not None and stamp <= self._sent:
            return []
        self._sent = stamp
        return [stamp]
