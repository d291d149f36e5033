"""``mode:=sequential``: each scan is one step of odometry."""

from __future__ import annotations

from fracgm_ros.geometry import Array
from fracgm_ros.modes.estimate import Job, ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.modes.tracking import TrackingMode, result_of
from fracgm_ros.odometry import Odometry

ODOMETRY_FRAME = "odom_fracgm"


class SequentialMode(TrackingMode):
    """The odometry frame is where the sensor, or ``base_frame``, was at the first scan."""

    topics = ("source",)

    def __init__(self, settings: NodeSettings, tree: FrameTree) -> None:
        super().__init__(settings, tree)
        self._odometry = Odometry()
        self._first_extrinsics: dict[str, Array] = {}  # T_base_sensor at the start, by base

    def add(self, topic: str, cloud: StampedCloud) -> Job:
        odometry, settings, priors = self._odometry, self.settings, self._priors_of(cloud)

        def step() -> ModeResult:
            odometry.settings = settings
            found = odometry.add(cloud.points, cloud.stamp, cloud.times, **priors)
            return result_of(found, cloud, ODOMETRY_FRAME)

        return Job(cloud, step)

    def place(self, estimate: ModeResult) -> ModeResult:
        if estimate.restarted:
            self._first_extrinsics.clear()
        return super().place(estimate)

    def reset(self) -> None:
        self._odometry = Odometry()  # A new one: a running job may be using the old one.
        self._first_extrinsics.clear()

    def _origin(self, base: str, T_base_sensor: Array) -> Array:
        return self._first_extrinsics.setdefault(base, T_base_sensor)
