"""Registration of a stream of pairs, for the node and for recordings alike."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.registration.clouds import register_scans
from fracgm_ros.registration.result import Registration


class PairRegistrar:
    """Registers pair after pair. While the target stays the same, its features are kept."""

    def __init__(self) -> None:
        self._kept: tuple[Array, NodeSettings, Scan] | None = None

    def register(self, source: Array, target: Array, settings: NodeSettings) -> Registration:
        """Return the registration (``T_target_source``) of two (N, 3) clouds."""
        return register_scans(Scan(source, settings), self._scan_of(target, settings), settings)

    def _scan_of(self, target: Array, settings: NodeSettings) -> Scan:
        if self._kept is not None:
            points, kept_settings, scan = self._kept
            if kept_settings == settings and (points is target or np.array_equal(points, target)):
                return scan
        # A target sent once is a map: its origin is no sensor, so the ranges do not crop it.
        is_map = settings.sync == "latest"
        scan = Scan(target, settings.updated(min_range=0, max_range=0) if is_map else settings)
        self._kept = target, settings, scan
        return scan
