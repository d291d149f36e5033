"""Takes a recording's messages through a mode, and logs what becomes of each."""

from __future__ import annotations

import math
import time
from weakref import WeakKeyDictionary

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.frames import FrameTree
from fracgm_ros.evaluation.scan_log import ScanLog, ScanResult
from fracgm_ros.io.pointcloud2 import stamp_seconds
from fracgm_ros.io.recordings import Record
from fracgm_ros.modes.by_name import MODES
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name


class Run:
    """Does what the node does, but drops no scan. `tree` holds the recording's TF."""

    def __init__(self, settings: NodeSettings, log: ScanLog, tree: FrameTree) -> None:
        self._settings, self._log, self._tree = settings, log, tree
        self._mode = MODES[settings.mode](settings, tree.at_or_newest)
        self._results: WeakKeyDictionary[StampedCloud, ScanResult] = WeakKeyDictionary()
        self._segment, self._has_origin = 0, False

    def add(self, record: Record, is_target: bool) -> None:
        """Take the next cloud message of the recording."""
        result = ScanResult(len(self._log.scans), record.file)
        if not is_target:
            self._log.scans.append(result)
        try:
            message = record.decode()
            result.stamp = stamp_seconds(message)
            cloud = self._mode.read(message)
        except InputError as error:
            result.reason = str(error)
            return
        if is_target:
            self._log.target_frame = cloud.frame
            self._log.merged_map.add(cloud.points, np.eye(4))
        else:
            self._check_base_frame(cloud.frame)
            result.points = len(cloud.points)
            result.verdict, result.reason = "unpaired", self._why_unpaired()
            self._results[cloud] = result
        if job := self._mode.add("target" if is_target else self._mode.topics[0], cloud):
            self._run(job, self._results[job.source])

    def _run(self, job: Job, result: ScanResult) -> None:
        start = time.perf_counter()
        try:
            estimate = job.run()
        except ValueError as error:  # Such as a negative sigma. It costs only this scan.
            result.verdict, result.reason = "rejected", str(error)
            return
        if estimate.verdict != "skipped":
            result.seconds = time.perf_counter() - start
        self._log_estimate(self._mode.place(estimate), result)

    def _log_estimate(self, estimate: ModeResult, result: ScanResult) -> None:
        log, registration = self._log, estimate.registration
        if estimate.restarted:
            self._segment, self._has_origin = self._segment + 1, False
        result.verdict = "rejected" if estimate.verdict == "lost" else estimate.verdict
        result.reason, result.segment = estimate.reason, self._segment
        if estimate.verdict == "skipped":
            return
        result.confidence, result.overlap = registration.confidence, registration.overlap
        result.rmse, result.voxel_size = registration.rmse, registration.voxel_size
        log.stage_seconds.update(registration.timings)
        if log.mode == "sequential" and registration.accepted and not self._has_origin:
            self._has_origin = True
            result.overlap = result.confidence = math.nan  # A first scan is compared with nothing.
        if placement := estimate.placement:
            result.pose, log.frame = placement.state.pose, placement.body
            log.merged_map.add(estimate.source.points, placement.T_parent_source)
            if log.mode == "correspondences":
                log.target_frame = placement.parent

    def _check_base_frame(self, sensor: str) -> None:
        base = frame_name(self._settings.base_frame)
        if base and not self._tree.joins(base, sensor):
            raise InputError(
                f"base_frame is {base!r}, but the recording has no transform from it to "
                f"{sensor!r}; record /tf_static, or pass --base-frame ''"
            )

    def _why_unpaired(self) -> str:
        if self._settings.sync == "latest":
            return "no target had been recorded yet"
        return (
            f"no target is within {self._settings.max_stamp_gap:g} s of its stamp; raise "
            "--max-stamp-gap, or use --sync latest for a target that is sent once"
        )
