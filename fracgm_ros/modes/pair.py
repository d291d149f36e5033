"""``mode:=pair``: each source cloud is registered to its target."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.mode import Mode
from fracgm_ros.modes.pairing import Pairer
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.registration.clouds import register_scans


class PairMode(Mode):
    """Pairs clouds as ``sync`` says. While the target stays the same, its features are kept."""

    topics = ("source", "target")

    def __init__(self, settings: NodeSettings, tree: FrameTree) -> None:
        super().__init__(settings, tree)
        self._pairer: Pairer[StampedCloud] = Pairer(settings.sync, settings.max_stamp_gap)
        self._has_target = False
        self._prepared: tuple[Array, tuple[object, ...], Scan] | None = None  # Only jobs use it.

    def add(self, topic: str, cloud: StampedCloud) -> Job | None:
        settings = self.settings
        self._has_target |= topic == "target"
        self._pairer.sync, self._pairer.max_stamp_gap = settings.sync, settings.max_stamp_gap
        add = self._pairer.add_source if topic == "source" else self._pairer.add_target
        pair = add(cloud.stamp, cloud)
        if pair is None:
            return None
        # Two 2D scans match only if they are seen from the same side.
        flip = self.levelling_of(pair[0]) @ self.levelling_of(pair[1])
        return Job(pair[0], partial(self._register, *pair, flip, settings))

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
        self, source: StampedCloud, target: StampedCloud, flip: Array, settings: NodeSettings
    ) -> ModeResult:
        scan = Scan(source.points, settings)
        if flip[2, 2] < 0:
            scan = Scan(scan.points * np.diag(flip)[:3], settings, crop=False)
        result = register_scans(scan, self._target_scan(target.points, settings), settings)
        return ModeResult.of(
            replace(result, transform=result.transform @ flip), source, target.frame
        )

    def _target_scan(self, target: Array, settings: NodeSettings) -> Scan:
        # A target sent once is a map: its origin is no sensor, so the ranges do not crop it.
        is_map = settings.sync == "latest"
        crop = () if is_map else (settings.min_range, settings.max_range, settings.body_box)
        recipe = settings.features, *crop
        if self._prepared is not None:
            points, old_recipe, scan = self._prepared
            if old_recipe == recipe and (points is target or np.array_equal(points, target)):
                return scan
        scan = Scan(target, settings, crop=not is_map)
        self._prepared = target, recipe, scan
        return scan
