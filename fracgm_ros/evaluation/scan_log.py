"""What is kept of each scan once its points are gone."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from fracgm_ros.evaluation.merged_map import MergedMap
from fracgm_ros.evaluation.saved_map import SavedMap
from fracgm_ros.geometry import Array
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.mapping.finished import FinishedMap


@dataclass(slots=True)
class ScanResult:
    """The outcome for one message. Its numbers are NaN where it was never registered.

    Attributes:
        number: the message's place on its topic, from 0.
        verdict: "accepted" or "rejected" by the pipeline; "skipped" for a repeated or late stamp;
            "unpaired" without a target; "unreadable".
        pose: the 4x4 estimate, for an accepted scan.
        segment: counts the restarts of odometry; poses of two segments share no frame.
        seconds: time that the pipeline took.
        is_lost: whether a rejected scan is one of a lost track.
        biases: (6,) of the gyro and the accelerometer, if there is an IMU.
    """

    number: int
    file: str
    stamp: float = math.nan
    verdict: str = "unreadable"
    reason: str = ""
    pose: Array | None = None
    segment: int = 0
    points: int = 0
    confidence: float = math.nan
    overlap: float = math.nan
    rmse: float = math.nan
    voxel_size: float = math.nan
    seconds: float = math.nan
    is_lost: bool = False
    biases: Array | None = None


@dataclass
class ScanLog:
    """A run so far.

    Attributes:
        frame: the frame whose poses are estimated: the source's, or ``base_frame``.
        target_frame: the frame that a pair's pose is in; "" for odometry.
        stage_seconds: total time in each stage of the pipeline.
        prior_map: the map that scans are localised in.
        saved_map: the map to write, if one is wanted.
        imu_found: the IMU's calibration in words, if that has had weight.
        imu_unused: how many scans the IMU had no weight for, by cause.
        finished_map: in mode map, what the run has made. Its `mode` is "sequential".
    """

    mode: str
    merged_map: MergedMap
    scans: list[ScanResult] = field(default_factory=list)
    frame: str = ""
    target_frame: str = ""
    stage_seconds: Counter[str] = field(default_factory=Counter)
    prior_map: PriorMap | None = None
    saved_map: SavedMap | None = None
    imu_found: str = ""
    imu_unused: Counter[str] = field(default_factory=Counter)
    finished_map: FinishedMap | None = None

    def add_cloud(self, points: Array, T_map_cloud: Array, voxel_size: float = 0.0) -> None:
        """Add a placed cloud to the maps."""
        self.merged_map.add(points, T_map_cloud)
        if self.saved_map is not None:
            self.saved_map.add(points, T_map_cloud, voxel_size)

    def column(self, name: str) -> Array:
        """Return one attribute of every scan as an (N,) array."""
        return np.array([getattr(scan, name) for scan in self.scans], float)

    def stamps(self) -> Array:
        """Return the (N,) header stamps in seconds; NaN for an unreadable message."""
        return self.column("stamp")

    def poses(self) -> Array:
        """Return the (N, 4, 4) estimates; NaN where a scan was not accepted."""
        unknown = np.full((4, 4), np.nan)
        poses = [unknown if scan.pose is None else scan.pose for scan in self.scans]
        return np.reshape(poses, (-1, 4, 4))
