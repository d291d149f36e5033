"""``mode:=sequential``: each scan is one step of odometry."""

from __future__ import annotations

from functools import partial
from typing import Any

from fracgm_ros.geometry import Array
from fracgm_ros.io.point_times import read_times
from fracgm_ros.io.pointcloud2 import read_points
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.mode import LookUp, Mode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.odometry import Odometry
from fracgm_ros.odometry.extrinsics import FrameState

ODOMETRY_FRAME = "odom_fracgm"


class SequentialMode(Mode):
    """The odometry frame is where the sensor, or ``base_frame``, was at the first scan."""

    topics = ("source",)

    def __init__(self, settings: NodeSettings, look_up: LookUp) -> None:
        super().__init__(settings, look_up)
        self._odometry = Odometry()
        self._first_extrinsics: dict[str, Array] = {}  # T_base_sensor at the start, by base
        self._refusals = 0  # Unreadable scans in a row, which odometry does not see.
        self._has_logged = False

    def read(self, message: Any) -> StampedCloud:
        self._refusals += 1
        points = read_points(message)
        self._refusals = 0
        return StampedCloud(message.header, points, read_times(message, points))

    def add(self, topic: str, cloud: StampedCloud) -> Job:
        if self.settings.deskew and cloud.times is None and not self._has_logged:
            self._has_logged = True
            self.log("deskewing is off: per-point times are missing, constant or not one sweep's")
        return Job(cloud, partial(_step, self._odometry, cloud, self.settings))

    def place(self, estimate: ModeResult) -> ModeResult:
        if estimate.restarted:
            self._first_extrinsics.clear()
        return super().place(estimate)

    def why_stalled(self) -> str | None:
        is_lost = self._refusals >= self.settings.lost_after
        return f"lost: the last {self._refusals} scans were refused" if is_lost else None

    def reset(self) -> None:
        self._odometry = Odometry()  # A new one: a running job may be using the old one.
        self._first_extrinsics.clear()

    def _origin(self, base: str, T_base_sensor: Array) -> Array:
        return self._first_extrinsics.setdefault(base, T_base_sensor)


def _step(odometry: Odometry, scan: StampedCloud, settings: NodeSettings) -> ModeResult:
    odometry.settings = settings
    step = odometry.add(scan.points, scan.stamp, scan.times)
    flags = {"accepted": step.accepted, "skipped": step.skipped, "lost": step.lost}
    verdict = next((name for name, holds in flags.items() if holds), "rejected")
    state = FrameState(step.pose, step.covariance, step.twist, step.twist_covariance)
    return ModeResult(
        scan, ODOMETRY_FRAME, verdict, step.reason, state, step.registration, step.restarted
    )
