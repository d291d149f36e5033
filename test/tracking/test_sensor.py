"""The 2D sensor model fills in far walls, and nothing else."""

import numpy as np

from fracgm_ros.settings import Settings
from fracgm_ros.tracking.sensor import Sensor2D
from fracgm_ros.tracking.sweep import Sweep

VOXEL = 0.14


def voxels_of(angles, ranges):
    points, settings = np.c_[np.cos(angles), np.sin(angles)] * ranges[:, None], Settings()
    view = Sensor2D().view(Sweep(points, 0.0, None, settings), np.zeros(6), VOXEL, settings)
    return points, view.voxels[:, :2]


def test_clutter_is_not_joined_along_the_rays():
    angles = np.radians(np.arange(-90, 90, 0.5))
    points, voxels = voxels_of(angles, np.random.default_rng(0).uniform(2, 5, len(angles)))
    gaps = np.linalg.norm(voxels[:, None] - points, axis=2).min(axis=1)
    assert np.mean(gaps > VOXEL) < 0.1


def test_a_far_wall_is_filled_in_and_leaves_no_lone_hit_where_the_scan_begins():
    angles = np.radians(np.r_[-176:-3:1, 4:177:1])
    _, voxels = voxels_of(angles, 1.5 / np.abs(np.sin(angles)))
    for side in -1, 1:
        along = np.sort(voxels[voxels[:, 1] * side > 0, 0])
        assert np.diff(along).max() < 1.5 * VOXEL and min(-along[0], along[-1]) > 10
