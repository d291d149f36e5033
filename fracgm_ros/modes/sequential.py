"""``mode:=sequential``: each scan is one step of odometry."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, invert
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError
from fracgm_ros.modes.tracking import TrackingMode, result_of
from fracgm_ros.odometry import Odometry
from fracgm_ros.odometry.extrinsics import state_of_base
from fracgm_ros.odometry.levelling import Levelling
from fracgm_ros.odometry.step import TrackedScan

ODOMETRY_FRAME = "odom_fracgm"


class SequentialMode(TrackingMode):
    """The odometry frame is where the sensor, or ``base_frame``, was at the first scan."""

    topics = ("source",)

    def __init__(self, settings: NodeSettings, tree: FrameTree) -> None:
        super().__init__(settings, tree)
        self._odometry = Odometry()
        self._first_extrinsics: dict[str, Array] = {}  # T_base_sensor at the start, by base
        self._levelling = Levelling()

    def add(self, topic: str, cloud: StampedCloud) -> Job:
        odometry, settings, priors = self._odometry, self.settings, self._priors_of(cloud)

        def step() -> ModeResult:
            odometry.settings, odometry.imu = settings, self.imu_feed.imu
            found = odometry.add(cloud.points, cloud.stamp, cloud.times, **priors)
            return result_of(found, cloud, ODOMETRY_FRAME)

        return self.imu_feed.job(cloud, step)

    @property
    def latest(self) -> TrackedScan | None:
        """Odometry's; only for a caller that runs the jobs itself."""
        return self._odometry.latest

    def place(self, estimate: ModeResult) -> ModeResult:
        if estimate.restarted:
            self._first_extrinsics.clear()
            self._levelling = Levelling()
        if estimate.verdict == "accepted" and self.settings.level_by_gravity:
            estimate = self._levelled(estimate)
        return super().place(estimate)

    def _levelled(self, estimate: ModeResult) -> ModeResult:
        """Return the estimate in a track's frame that puts the published frame's z up."""
        self._levelling.add(estimate.inertial, estimate.state.pose)
        base = frame_name(self.settings.base_frame) or estimate.source.frame
        if isinstance(T_base_sensor := self._extrinsics(base, estimate.source), FrameError):
            return estimate
        origin = self._origin(base, T_base_sensor)
        turn = invert(origin) @ self._levelling.of(origin) @ origin
        return replace(estimate, state=state_of_base(estimate.state, np.eye(4), turn))

    def reset(self) -> None:
        self._odometry = Odometry()  # A new one: a running job may be using the old one.
        self._first_extrinsics.clear()
        self._levelling = Levelling()

    def _origin(self, base: str, T_base_sensor: Array) -> Array:
        return self._first_extrinsics.setdefault(base, T_base_sensor)
