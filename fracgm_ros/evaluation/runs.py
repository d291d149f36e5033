"""Feeds clouds to the pipeline as the node does in each of its modes, and logs the outcomes."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.clouds import Cloud
from fracgm_ros.evaluation.frames import FrameTree
from fracgm_ros.evaluation.scan_log import ScanLog, ScanResult
from fracgm_ros.geometry import Array, invert
from fracgm_ros.modes.pairing import Pairer
from fracgm_ros.modes.pairs import PairRegistrar
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.odometry import Odometry
from fracgm_ros.registration.correspondences import register_rows
from fracgm_ros.registration.result import Registration

_Waiting = tuple[Cloud, ScanResult]


@contextmanager
def _rejecting_errors(result: ScanResult) -> Iterator[None]:
    """Let a bad value, such as a negative sigma, cost only its scan, as it does in the node."""
    try:
        yield
    except ValueError as error:
        result.verdict, result.reason = "rejected", str(error)


class Run(ABC):
    """What the modes share. `tree` holds the mounting of the sensor on ``base_frame``."""

    def __init__(self, settings: NodeSettings, log: ScanLog, tree: FrameTree) -> None:
        self._settings, self._log, self._tree = settings, log, tree
        self._base = settings.base_frame.lstrip("/")

    def add(self, cloud: Cloud) -> None:
        """Take the next cloud of the recording."""
        result = ScanResult(cloud.number, cloud.file, cloud.stamp, reason=cloud.fault)
        result.points = len(cloud.points)
        if not cloud.is_target:
            self._log.scans.append(result)
        if cloud.fault:
            return
        if self._base and not cloud.is_target and not self._tree.joins(self._base, cloud.frame):
            raise InputError(
                f"base_frame is {self._base!r}, but the recording has no transform from it to "
                f"{cloud.frame!r}; record /tf_static, or pass --base-frame ''"
            )
        with _rejecting_errors(result):
            self._register(cloud, result)

    @abstractmethod
    def _register(self, cloud: Cloud, result: ScanResult) -> None:
        """Pass a readable cloud to the pipeline, and fill in the result that this completes."""

    def _mounting(self, cloud: Cloud) -> Array:
        """Return ``T_base_sensor``: the identity without a ``base_frame``."""
        if not self._base:
            return np.eye(4)
        stamps = np.array([cloud.stamp])
        T_base_sensor: Array = self._tree.lookup(self._base, cloud.frame, stamps)[0]
        if not np.isfinite(T_base_sensor).all():
            raise ValueError(f"no transform from {self._base!r} to {cloud.frame!r} at its stamp")
        return T_base_sensor

    def _note(self, result: ScanResult, registration: Registration, start: float) -> None:
        result.seconds = time.perf_counter() - start
        result.verdict = "rejected"  # Until `_keep` gives it a pose.
        result.reason, result.confidence = registration.reason, registration.confidence
        result.overlap, result.rmse = registration.overlap, registration.rmse
        result.voxel_size = registration.voxel_size
        self._log.stage_seconds.update(registration.timings)

    def _keep(self, cloud: Cloud, result: ScanResult, T_parent_sensor: Array) -> None:
        result.pose = T_parent_sensor @ invert(self._mounting(cloud))
        result.verdict = "accepted"
        self._log.frame = self._base or cloud.frame
        self._log.merged_map.add(cloud.points, T_parent_sensor)


class SequentialRun(Run):
    """Odometry. Its frame is where the sensor, or ``base_frame``, was at the first scan."""

    def __init__(self, settings: NodeSettings, log: ScanLog, tree: FrameTree) -> None:
        super().__init__(settings, log, tree)
        self._odometry = Odometry()
        self._odometry.settings = settings
        self._segment = 0
        self._T_odom_first: dict[int, Array] = {}  # by segment

    def _register(self, cloud: Cloud, result: ScanResult) -> None:
        start = time.perf_counter()
        step = self._odometry.add(cloud.points, cloud.stamp, cloud.times)
        self._segment += step.restarted
        result.segment = self._segment
        if step.skipped:
            result.verdict, result.reason = "skipped", step.reason
            return
        self._note(result, step.registration, start)
        result.reason = step.reason
        if not step.accepted:
            return
        if self._segment not in self._T_odom_first:
            self._T_odom_first[self._segment] = self._mounting(cloud)
            result.overlap = result.confidence = math.nan  # A first scan is compared with nothing.
        self._keep(cloud, result, self._T_odom_first[self._segment] @ step.pose)


class PairRun(Run):
    """Each source against the target that its stamp, or ``sync="latest"``, gives it."""

    def __init__(self, settings: NodeSettings, log: ScanLog, tree: FrameTree) -> None:
        super().__init__(settings, log, tree)
        self._pairer: Pairer[_Waiting] = Pairer(settings.sync, settings.max_stamp_gap)
        self._registrar = PairRegistrar()

    def _register(self, cloud: Cloud, result: ScanResult) -> None:
        if cloud.is_target:
            self._log.target_frame = cloud.frame
            self._log.merged_map.add(cloud.points, np.eye(4))
        add = self._pairer.add_target if cloud.is_target else self._pairer.add_source
        result.verdict, result.reason = "unpaired", self._why_unpaired()
        if pair := add(cloud.stamp, (cloud, result)):
            (source, source_result), (target, _) = pair
            with _rejecting_errors(source_result):
                self._register_pair(source, target, source_result)

    def _register_pair(self, source: Cloud, target: Cloud, result: ScanResult) -> None:
        start = time.perf_counter()
        registration = self._registrar.register(source.points, target.points, self._settings)
        self._note(result, registration, start)
        if registration.accepted:
            self._keep(source, result, registration.transform)

    def _why_unpaired(self) -> str:
        if self._settings.sync == "latest":
            return "no target had been recorded yet"
        return (
            f"no target is within {self._settings.max_stamp_gap:g} s of its stamp; raise "
            "--max-stamp-gap, or use --sync latest for a target that is sent once"
        )


class CorrespondenceRun(Run):
    """Each message holds its own matches."""

    def _register(self, cloud: Cloud, result: ScanResult) -> None:
        assert cloud.partners is not None
        self._log.target_frame = self._settings.parent_frame.lstrip("/") or "target"
        start = time.perf_counter()
        registration = register_rows(cloud.points, cloud.partners, self._settings, cloud.sigma)
        self._note(result, registration, start)
        if registration.accepted:
            self._keep(cloud, result, registration.transform)


RUNS: dict[str, type[Run]] = {
    "sequential": SequentialRun,
    "pair": PairRun,
    "correspondences": CorrespondenceRun,
}
