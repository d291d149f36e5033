"""Simulated scans with exact truth, and checks against it."""

from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import invert, pose_error, rigid
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive
from fracgm_ros.simulation.scenes import room, street

LIDAR = Lidar(beams=32, columns=512)
EMPTY = np.empty((0, 3))


@lru_cache
def street_drive(distort=False):
    return list(drive(street(40), 30, LIDAR, distort=distort))


@lru_cache
def room_drive():
    return list(drive(room(), 12, LIDAR))


def pose_at(x=0.0, y=0.0, z=1.0, yaw_deg=0.0):
    return rigid(Rotation.from_euler("z", yaw_deg, degrees=True).as_matrix(), (x, y, z))


def scans_from(scene, poses, lidar=LIDAR):
    """Return one undistorted scan from each pose, at 10 Hz."""
    return [
        SimulatedScan(index / 10, lidar.scan(scene, pose, seed=index), None, pose)
        for index, pose in enumerate(poses)
    ]


def noise(seed=0):
    return np.random.default_rng(seed).uniform(-10, 10, (8000, 3))


def feed(odometry, scans):
    return [odometry.add(scan.points, scan.stamp, scan.times) for scan in scans]


def errors(steps, scans):
    """Return (N, 2) degrees and metres of error, in the frame of the first scan."""
    truth = [invert(scans[0].pose) @ scan.pose for scan in scans]
    return np.array([pose_error(s.pose, T) for s, T in zip(steps, truth, strict=True)])


def assert_follows(steps, scans, degrees=0.3, metres=0.05):
    rejections = [step.reason for step in steps if not step.accepted]
    assert not rejections, rejections
    np.testing.assert_array_less(errors(steps, scans).max(axis=0), (degrees, metres))


def searched(step):
    return len(step.registration.matches) > 0
