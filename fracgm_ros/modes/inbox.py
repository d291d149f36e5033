"""Clouds that wait briefly for the transforms at their stamps, without blocking anything."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator

from fracgm_ros.modes.estimate import Job
from fracgm_ros.modes.mode import Mode
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.tracking.imu_stream import MAX_LATENESS


class Inbox:
    """Hands clouds to a mode in order. `waiting` holds the topic and the cloud of the rest."""

    def __init__(self, mode: Mode) -> None:
        self._mode, self._latest = mode, -math.inf
        self.waiting: deque[tuple[str, StampedCloud]] = deque()

    def put(self, topic: str, cloud: StampedCloud) -> None:
        """Take a cloud. If time has jumped back, the tree's poses are dropped."""
        self.waiting.append((topic, cloud))
        if topic != self._mode.topics[0]:
            return
        has_jumped, self._latest = cloud.stamp < self._latest - MAX_LATENESS, cloud.stamp
        if has_jumped:
            # They lie in the future now. An edge that has jumped too may hold the newest already.
            for cache in self._mode.tree.moving().values():
                if cache.stamps and cache.stamps[-1] > cloud.stamp + MAX_LATENESS:
                    cache.clear()

    def drop_sources(self) -> None:
        """Forget the sources that wait. Targets are kept."""
        self.waiting = deque(each for each in self.waiting if each[0] != self._mode.topics[0])

    def jobs(self, is_overdue: Callable[[StampedCloud], bool]) -> Iterator[Job]:
        """Yield the jobs of the clouds that are ready, or have waited long enough."""
        while self.waiting:
            topic, cloud = self.waiting[0]
            is_source = topic == self._mode.topics[0]
            if is_source and not (self._mode.is_ready(cloud) or is_overdue(cloud)):
                return
            self.waiting.popleft()
            if job := self._mode.add(topic, cloud):
                yield job
