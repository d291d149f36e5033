"""Maps merged from simulated scans, and a 2D scanner to take them with."""

import numpy as np

from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.geometry import transform_points
from fracgm_ros.simulation.lidar import Lidar

SCANNER = Lidar(1, 720, (0.0, 0.0), max_range=30.0)


def merged(scans, resolution):
    return voxel_means(np.vstack([transform_points(s.pose, s.points) for s in scans]), resolution)
