"""Takes a recording's messages through a mode, and logs what becomes of each."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.frames import add_message
from fracgm_ros.evaluation.merged_map import MAP_POINTS, MergedMap
from fracgm_ros.evaluation.scan_log import ScanLog, ScanResult
from fracgm_ros.geometry import Array, invert
from fracgm_ros.io.pointcloud2 import stamp_seconds
from fracgm_ros.io.recordings import Record
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.modes.by_name import MODES
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.inbox import Inbox
from fracgm_ros.modes.localize import LocalizeMode
from fracgm_ros.modes.mapping import MappingMode
from fracgm_ros.modes.sequential import SequentialMode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.tracking import TrackingMode

# Later clouds that are read before one stops waiting for its transforms.
MOST_WAITING = 4


class Run:
    """Does what the node does, but drops no scan.

    Attributes:
        notes: what the mode has warned of.
    """

    def __init__(
        self, settings: NodeSettings, log: ScanLog, whole_tf: Callable[[], FrameTree | None]
    ) -> None:
        """`whole_tf` reads all of TF ahead, if any, for frames that are not joined so far."""
        self._settings, self._log = settings.updated(publish_tf=False), log
        self._whole_tf: Callable[[], FrameTree | None] | None = whole_tf
        self._mode = MODES[settings.mode](self._settings, FrameTree(math.inf))
        self._inbox = Inbox(self._mode)
        self._results: WeakKeyDictionary[StampedCloud, ScanResult] = WeakKeyDictionary()
        self._segment, self._has_origin = 0, False
        self._mapped: list[tuple[ScanResult, Array | None]] = []  # each with ``T_source_body``
        self.notes: list[str] = []
        self._mode.warn = lambda text: self.notes.append(_sentence(text))
        self._load_map()

    def add_tf(self, topic: str, message: Any) -> None:
        """Take the next message of /tf or /tf_static."""
        add_message(self._mode.tree, topic, message)
        self._run_ready()

    def add_imu(self, message: Any) -> None:
        """Take the next IMU message."""
        if isinstance(self._mode, TrackingMode):
            self._mode.imu_feed.add(message)
            self._run_ready()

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
            self._log.add_cloud(cloud.points, np.eye(4))
        else:
            result.points = len(cloud.points)
            result.verdict, result.reason = "unpaired", self._why_unpaired()
            self._results[cloud] = result
        self._inbox.put("target" if is_target else self._mode.topics[0], cloud)
        self._run_ready()

    def finish(self) -> None:
        """Let no cloud wait any longer."""
        self._run_ready(most_waiting=0)
        if isinstance(self._mode, MappingMode) and (found := self._mode.finisher()()):
            self._log_map(found.upright(self._settings, self._settings.map_resolution))

    def _run_ready(self, most_waiting: int = MOST_WAITING) -> None:
        def is_overdue(cloud: StampedCloud) -> bool:
            if len(self._inbox.waiting) <= most_waiting:
                return False
            self._read_ahead(cloud)
            return True

        for job in self._inbox.jobs(is_overdue):
            self._run(job, self._results[job.source])
        self._load_map()

    def _load_map(self) -> None:
        mode = self._mode
        if isinstance(mode, LocalizeMode) and (load := mode.next_load()):
            mode.use(loaded := load())
            self._log.target_frame, self._log.prior_map = mode.parent, loaded.prior_map

    def _run(self, job: Job, result: ScanResult) -> None:
        start = time.perf_counter()
        try:
            estimate = job.run()
        except ValueError as error:  # Such as a negative sigma. It costs only this scan.
            result.verdict, result.reason = "rejected", str(error)
            return
        if isinstance(self._mode, MappingMode):
            self._mode.builder.close_loops()
        if estimate.verdict != "skipped":
            result.seconds = time.perf_counter() - start
        self._log_estimate(self._mode.place(estimate), result)

    def _log_estimate(self, estimate: ModeResult, result: ScanResult) -> None:
        log, registration = self._log, estimate.registration
        if estimate.restarted:
            self._segment, self._has_origin = self._segment + 1, False
        result.is_lost = estimate.verdict == "lost"
        result.verdict = "rejected" if result.is_lost else estimate.verdict
        result.reason, result.segment = estimate.reason, self._segment
        if estimate.verdict == "skipped":
            return
        result.confidence, result.overlap = registration.confidence, registration.overlap
        result.rmse, result.voxel_size = registration.rmse, registration.voxel_size
        if inertial := estimate.inertial:
            result.biases = inertial.biases()
            if inertial.is_used:
                log.imu_found = inertial.calibration.describe(inertial.force_unit)
            elif isinstance(self._mode, TrackingMode) and (
                why := self._mode.imu_feed.imu.why_unused
            ):
                log.imu_unused[why] += 1
        log.stage_seconds.update(registration.timings)
        if log.mode == "sequential" and registration.accepted and not self._has_origin:
            self._has_origin = True
            result.overlap = result.confidence = math.nan  # A first scan is compared with nothing.
        if placement := estimate.placement:
            result.pose, log.frame = placement.state.pose, placement.body
            if log.mode == "correspondences":
                log.target_frame = placement.parent
        self._log_points(estimate, result)

    def _log_points(self, estimate: ModeResult, result: ScanResult) -> None:
        log, mode, placement, scan = self._log, self._mode, estimate.placement, estimate.source
        if isinstance(mode, MappingMode):
            if estimate.registration.accepted:
                body = None
                if placement:
                    body = invert(placement.T_parent_source) @ placement.state.pose
                self._mapped.append((result, body))
        elif placement and isinstance(mode, SequentialMode) and mode.latest and log.saved_map:
            log.merged_map.add(scan.points, placement.T_parent_source)
            log.saved_map.add_tracked(mode.latest, self._segment, placement.T_parent_source)
        elif placement:
            log.add_cloud(scan.points, placement.T_parent_source, estimate.registration.voxel_size)

    def _log_map(self, found: FinishedMap) -> None:
        """Replace each pose by that with all loops closed."""
        log = self._log
        for (result, body), pose in zip(self._mapped[::-1], found.poses[::-1], strict=False):
            result.pose = None if body is None else pose @ body
        for result in log.scans:
            result.segment = 0
        log.finished_map, log.merged_map = found, MergedMap(1)
        log.merged_map.add(found.sample(MAP_POINTS), np.eye(4))
        if log.saved_map is not None:
            log.saved_map.add_static(found.static_points, found.spacing)
        self.notes += map(_sentence, found.comments)
        if found.pieces > 1:
            self.notes.append(
                f"The track broke, and no loop joins its {found.pieces} pieces: they may not fit "
                "each other."
            )

    def _read_ahead(self, cloud: StampedCloud) -> None:
        """TF may be recorded after the clouds that it belongs to, even at the very end."""
        base, tree = frame_name(self._settings.base_frame), self._mode.tree
        is_wanted = base or (isinstance(self._mode, MappingMode) and self._mode.awaits_mount(cloud))
        if is_wanted and self._whole_tf is not None:
            whole, self._whole_tf = self._whole_tf(), None
            tree.edges.update(whole.edges if whole else {})
        if base and not tree.joins(base, cloud.frame):
            raise InputError(
                f"base_frame is {base!r}, but the recording has no transform from it to "
                f"{cloud.frame!r}; record /tf_static, or pass --base-frame ''"
            )

    def _why_unpaired(self) -> str:
        if self._settings.sync == "latest" or self._settings.mode == "localize":
            return "no target had been recorded yet"
        return (
            f"no target is within {self._settings.max_stamp_gap:g} s of its stamp; raise "
            "--max-stamp-gap, or use --sync latest for a target that is sent once"
        )


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
