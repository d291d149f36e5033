"""The two odometries behind one call, each with its own defaults and all cores."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros import Odometry
from fracgm_ros.geometry import Array
from fracgm_ros.simulation.lidar import SimulatedScan

Tracker = Callable[[SimulatedScan], Array]


class Run(NamedTuple):
    """(N, 4, 4) poses, NaN where a scan was rejected, and the mean seconds per scan."""

    poses: Array
    seconds: float


def _fracgm() -> Tracker:
    odometry = Odometry()

    def track(scan: SimulatedScan) -> Array:
        step = odometry.add(scan.points, scan.stamp, scan.times)
        return step.pose if step.accepted else np.full((4, 4), np.nan)

    return track


def _kiss_icp() -> Tracker:
    try:
        from kiss_icp.config import load_config
        from kiss_icp.kiss_icp import KissICP
    except ImportError:
        raise SystemExit("this benchmark needs its peer: pip install kiss-icp") from None
    odometry = KissICP(load_config(None))

    def track(scan: SimulatedScan) -> Array:
        odometry.register_frame(scan.points, np.empty(0) if scan.times is None else scan.times)
        pose: Array = odometry.last_pose
        # It deskews to the end of the sweep, which is one step after the stamp.
        return pose if scan.times is None else pose @ np.linalg.inv(odometry.last_delta)

    return track


METHODS = {"fracgm_ros": _fracgm, "KISS-ICP": _kiss_icp}


def run(method: str, scans: Sequence[SimulatedScan]) -> Run:
    """Feed the scans to a new odometry. Every scan's time counts, the first one's too."""
    track, start = METHODS[method](), time.perf_counter()
    poses = np.array([track(scan) for scan in scans])
    return Run(poses, (time.perf_counter() - start) / len(scans))
