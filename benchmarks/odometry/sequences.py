"""Streams of scans with a true or reference pose for each."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from benchmarks.datasets import DATA, load_pairs
from fracgm_ros import read_cloud
from fracgm_ros.geometry import invert
from fracgm_ros.io.trajectories import read_kitti_calibration, read_trajectory
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive
from fracgm_ros.simulation.scenes import street

# Seconds between two hall scans: every fifth of a 10 Hz stream. The files carry no stamps.
HALL_INTERVAL = 0.5
# The lidar of each simulated drive, and whether its sweeps are distorted.
SIMULATED = {
    "32 beams": (Lidar(), False),
    "32 beams, moving during the sweep": (Lidar(), True),
    "16 beams, 2 cm of noise": (Lidar(16, 1800, (-15.0, 15.0), noise=0.02), False),
}
# Real sequences with a reference, and the voxel size (m) that the peers get for each.
REAL = {
    **{"kitti_00": 0.25, "kitti_drive": 0.25, "campus": 0.25},
    **{"solid_state": 0.1, "room_16": 0.1, "corridor_16": 0.1, "kitchen": 0.025, "cabinet": 0.025},
    **{"nclt": 0.5, "courtyard": 0.25},
}
# Those whose scans are often half a second or more apart, or are key frames.
WITH_GAPS = ("room_16", "corridor_16", "cabinet", "nclt", "courtyard")
_FOLDERS = {"kitti_drive": "", "nclt": "long", "courtyard": "long"}


def real(name: str) -> list[SimulatedScan]:
    """Return one of `REAL`."""
    if name == "kitti_00":
        return kitti_00()
    folder = DATA / _FOLDERS.get(name, "field") / name
    stamps, poses = read_trajectory(folder / "reference.tum")
    assert stamps is not None
    rows = zip(stamps, sorted((folder / "scans").iterdir()), poses, strict=True)
    return [SimulatedScan(stamp, read_cloud(path), None, pose) for stamp, path, pose in rows]


def kitti_00() -> list[SimulatedScan]:
    """Return ten full scans at 10 Hz."""
    folder = DATA / "kitti_00"
    T_camera_lidar = read_kitti_calibration(folder / "calib.txt")
    assert T_camera_lidar is not None
    poses = invert(T_camera_lidar) @ read_trajectory(folder / "poses.txt")[1] @ T_camera_lidar
    paths = sorted((folder / "velodyne").iterdir())
    rows = zip(np.loadtxt(folder / "times.txt"), paths, poses, strict=False)
    return [SimulatedScan(stamp, read_cloud(path), None, pose) for stamp, path, pose in rows]


def hall() -> list[SimulatedScan]:
    """Return ten scans of a repetitive interior, metres and large turns apart."""
    chain = []
    for pair in load_pairs("hall"):
        if not chain or pair.target_path == chain[-1].source_path:
            chain.append(pair)
    clouds = [chain[0].target, *(pair.source for pair in chain)]
    poses = accumulate((pair.truth for pair in chain), np.matmul, initial=np.eye(4))
    return [
        SimulatedScan(index * HALL_INTERVAL, points, None, pose)
        for index, (points, pose) in enumerate(zip(clouds, poses, strict=True))
    ]


def simulated(name: str, count: int) -> list[SimulatedScan]:
    """Return the first scans of one of the `SIMULATED` drives, each on a street of its own."""
    lidar, distort = SIMULATED[name]
    scene = street(seed=10 + list(SIMULATED).index(name))
    return list(drive(scene, count, lidar, distort=distort))
