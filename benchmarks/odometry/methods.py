"""The odometries behind one call. The peers get a voxel size that suits the recording; we none."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from fracgm_ros import Odometry
from fracgm_ros.geometry import Array, as_transform, invert, rigid, transform_points
from fracgm_ros.simulation.lidar import SimulatedScan

Tracker = Callable[[SimulatedScan], Array]
OURS, GICP, WINDOWED, KISS = "fracgm_ros", "small_gicp", "windowed GICP", "KISS-ICP"
# Scans whose raw points windowed GICP aligns to.
WINDOW = 20
# Metres: the voxel size for which the peers' defaults were chosen.
OUTDOOR_VOXEL = 0.25


class Run(NamedTuple):
    """(N, 4, 4) poses, NaN where a scan was rejected, and the mean seconds per scan."""

    poses: Array
    seconds: float


def _fracgm(_: float) -> Tracker:
    odometry = Odometry()

    def track(scan: SimulatedScan) -> Array:
        step = odometry.add(scan.points, scan.stamp, scan.times)
        return step.pose if step.accepted else np.full((4, 4), np.nan)

    return track


def _small_gicp(voxel_size: float) -> Tracker:
    """Scan-to-model VGICP from a constant-velocity guess."""
    import small_gicp

    model, poses = small_gicp.GaussianVoxelMap(4 * voxel_size), []

    def track(scan: SimulatedScan) -> Array:
        cloud, _ = small_gicp.preprocess_points(
            scan.points, voxel_size, num_neighbors=20, num_threads=2
        )
        pose = np.eye(4)
        if poses:
            guess = poses[-1] @ invert(poses[-min(2, len(poses))]) @ poses[-1]
            guess = as_transform(guess, "guess")
            pose = small_gicp.align(model, cloud, guess, num_threads=2).T_target_source
        model.insert(cloud, pose)
        poses.append(pose)
        return pose

    return track


def _windowed_gicp(voxel_size: float) -> Tracker:
    """GICP to the last scans' points, from constant velocity with and without its rotation."""
    import small_gicp

    window: deque[Array] = deque(maxlen=WINDOW)
    poses: list[Array] = []

    def align(target: Array, source: Array, pose: Array) -> tuple[int, Array]:
        for reach in 6, 2:
            result = small_gicp.align(
                target,
                source,
                pose,
                "GICP",
                downsampling_resolution=voxel_size,
                max_correspondence_distance=reach * voxel_size,
                num_threads=2,
            )
            pose = result.T_target_source
        return result.num_inliers, as_transform(pose, "pose")

    def track(scan: SimulatedScan) -> Array:
        pose = np.eye(4)
        if poses:
            step, target = invert(poses[-min(2, len(poses))]) @ poses[-1], np.vstack(window)
            guesses = poses[-1] @ step, poses[-1] @ rigid(None, step[:3, 3])
            pose = max((align(target, scan.points, g) for g in guesses), key=lambda r: r[0])[1]
        window.append(transform_points(pose, scan.points))
        poses.append(pose)
        return pose

    return track


def _kiss_icp(voxel_size: float) -> Tracker:
    """Its voxel size, range and thresholds are scaled together."""
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config, scale = load_config(None), voxel_size / OUTDOOR_VOXEL
    config.mapping.voxel_size *= scale
    config.data.max_range *= scale
    config.adaptive_threshold.initial_threshold *= scale
    config.adaptive_threshold.min_motion_th *= scale
    odometry = KissICP(config)

    def track(scan: SimulatedScan) -> Array:
        odometry.register_frame(scan.points, np.empty(0) if scan.times is None else scan.times)
        pose: Array = odometry.last_pose
        # It deskews to the end of the sweep, which is one step after the stamp.
        return pose if scan.times is None else pose @ np.linalg.inv(odometry.last_delta)

    return track


_ALL = {
    OURS: (_fracgm, "fracgm_ros"),
    GICP: (_small_gicp, "small_gicp"),
    WINDOWED: (_windowed_gicp, "small_gicp"),
    KISS: (_kiss_icp, "kiss_icp"),
}
METHODS = {name: method for name, (method, module) in _ALL.items() if find_spec(module)}


def run(method: str, scans: Sequence[SimulatedScan], voxel_size: float = OUTDOOR_VOXEL) -> Run:
    """Feed the scans to a new odometry. Every scan's time counts, the first one's too."""
    track, start = METHODS[method](voxel_size), time.perf_counter()
    poses = np.array([track(scan) for scan in scans])
    return Run(poses, (time.perf_counter() - start) / len(scans))
