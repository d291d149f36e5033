"""Pairing of source and target clouds by their stamps, for the node and for recordings alike."""

from __future__ import annotations

import math
from collections import deque
from typing import Generic, TypeVar

Item = TypeVar("Item")

# Clouds that may wait per topic: a second of a 10 Hz sensor, for a partner that lags.
QUEUE_LENGTH = 10
# Past half a period, the next cloud is the nearer partner. The extra tenth absorbs jitter.
NEAREST_SHARE_OF_PERIOD = 0.6


class _Stream(Generic[Item]):
    """The clouds of one topic that wait for a partner, with their stamps in seconds."""

    def __init__(self) -> None:
        self.waiting: deque[tuple[float, Item]] = deque(maxlen=QUEUE_LENGTH)
        self.last_stamp = math.nan
        self._intervals: deque[float] = deque(maxlen=QUEUE_LENGTH)

    @property
    def period(self) -> float:
        """The shortest recent interval between stamps; a longer one may span lost clouds."""
        return min(self._intervals, default=math.inf)

    def add(self, stamp: float, item: Item) -> None:
        # Drop clouds with the same or a later stamp: a repeated message, or a bag that loops.
        while self.waiting and self.waiting[-1][0] >= stamp:
            self.waiting.pop()
        if stamp > self.last_stamp:
            self._intervals.append(stamp - self.last_stamp)
        self.last_stamp = stamp
        self.waiting.append((stamp, item))

    def take(self, index: int) -> Item:
        """Remove and return a cloud. Older ones go with it: their partners will not come."""
        for _ in range(index):
            self.waiting.popleft()
        return self.waiting.popleft()[1]


class Pairer(Generic[Item]):
    """Turns two streams of anything into ``(source, target)`` pairs.

    With ``sync="approximate"`` each cloud is used once, with the partner nearest in stamp. With
    ``sync="latest"`` each source meets the last target, whatever the stamps; before the first
    target, the newest source waits.

    Attributes:
        sync, max_stamp_gap: the parameters of those names; may be changed at any time.
        gap: seconds between the newest cloud and its nearest partner, if that was too far to
            pair and no pair has formed since; else None.
    """

    def __init__(self, sync: str, max_stamp_gap: float) -> None:
        self.sync = sync
        self.max_stamp_gap = max_stamp_gap
        self.gap: float | None = None
        self._sources: _Stream[Item] = _Stream()
        self._targets: _Stream[Item] = _Stream()
        self._last_target: Item | None = None

    def add_source(self, stamp: float, source: Item) -> tuple[Item, Item] | None:
        """Take a source with its stamp in seconds; return the pair that it completes, if any."""
        self._sources.add(stamp, source)
        return self._latest_pair() if self.sync == "latest" else self._nearest_pair(self._sources)

    def add_target(self, stamp: float, target: Item) -> tuple[Item, Item] | None:
        """Take a target with its stamp in seconds; return the pair that it completes, if any."""
        self._targets.add(stamp, target)
        self._last_target = target
        return self._latest_pair() if self.sync == "latest" else self._nearest_pair(self._targets)

    def _latest_pair(self) -> tuple[Item, Item] | None:
        self.gap = None
        self._targets.waiting.clear()
        if self._last_target is None or not self._sources.waiting:
            return None
        return self._sources.take(len(self._sources.waiting) - 1), self._last_target

    def _nearest_pair(self, new: _Stream[Item]) -> tuple[Item, Item] | None:
        other = self._targets if new is self._sources else self._sources
        if not other.waiting:
            return None
        offsets = [stamp - new.last_stamp for stamp, _ in other.waiting]
        offset = min(offsets, key=abs)
        if abs(offset) > self.max_stamp_gap:
            self.gap = abs(offset)
            return None
        earlier = other if offset < 0 else new
        if abs(offset) > NEAREST_SHARE_OF_PERIOD * earlier.period:
            return None
        self.gap = None
        item, partner = new.take(len(new.waiting) - 1), other.take(offsets.index(offset))
        return (item, partner) if new is self._sources else (partner, item)
