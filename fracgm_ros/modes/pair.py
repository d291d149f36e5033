"""``mode:=pair``: each source cloud is registered to its target."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array
from fracgm_ros.io.pointcloud2 import read_points
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.mode import LookUp, Mode
from fracgm_ros.modes.pairing import Pairer
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.registration.clouds import register_scans


class PairMode(Mode):
    """Pairs clouds as ``sync`` says. While the target stays the same, its features are kept."""

    topics = ("source", "target")

    def __init__(self, settings: NodeSettings, look_up: LookUp) -> None:
        super().__init__(settings, look_up)
        self._pairer: Pairer[StampedCloud] = Pairer(settings.sync, settings.max_stamp_gap)
        self._has_target = False
        self._prepared: tuple[Array, NodeSettings, Scan] | None = None  # Only jobs use it.

    def read(self, message: Any) -> StampedCloud:
        return StampedCloud(message.header, read_points(message))

    def add(self, topic: str, cloud: StampedCloud) -> Job | None:
        settings = self.settings
        self._has_target |= topic == "target"
        self._pairer.sync, self._pairer.max_stamp_gap = settings.sync, settings.max_stamp_gap
        add = self._pairer.add_source if topic == "source" else self._pairer.add_target
        pair = add(cloud.stamp, cloud)
        return None if pair is None else Job(pair[0], partial(self._register, *pair, settings))

    def awaits(self, topic: str) -> bool:
        return not (topic == "target" and self._has_target and self._pairer.sync == "latest")

    def why_stalled(self) -> str | None:
        if self._pairer.gap is None:
            return None
        return (
            f"source and target stamps are {self._pairer.gap:.3f} s apart, too far to pair: "
            f"raise max_stamp_gap ({self._pairer.max_stamp_gap:g}) or set sync:=latest"
        )

    def _register(
        self, source: StampedCloud, target: StampedCloud, settings: NodeSettings
    ) -> ModeResult:
        scans = Scan(source.points, settings), self._target_scan(target.points, settings)
        return ModeResult.of(register_scans(*scans, settings), source, target.frame)

    def _target_scan(self, target: Array, settings: NodeSettings) -> Scan:
        if self._prepared is not None:
            points, old_settings, scan = self._prepared
            if old_settings == settings and (points is target or np.array_equal(points, target)):
                return scan
        # A target sent once is a map: its origin is no sensor, so the ranges do not crop it.
        is_map = settings.sync == "latest"
        scan = Scan(target, settings.updated(min_range=0, max_range=0) if is_map else settings)
        self._prepared = target, settings, scan
        return scan
