"""A wheeled robot with 2D scanners in a furnished room, and the room's occupancy grid."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation
from sim_maps import SCANNER

from fracgm_ros.geometry import rigid, transform_points
from fracgm_ros.simulation.scenes import room

HEIGHT, RESOLUTION = 0.3, 0.05  # m: of the scanners, and of the grid


def planar(x, y, yaw, z=0.0):
    return rigid(Rotation.from_euler("z", yaw).as_matrix(), (x, y, z))


FRONT, REAR = planar(0.25, 0.1, 0.4, HEIGHT), planar(-0.25, -0.1, 3.0, HEIGHT)
T_MAP_ODOM = planar(3.0, -2.0, 1.0)


@cache
def scene():
    return room()


def base_at(index):
    """The base's pose in the map after this many tenths of a second."""
    pose = scene().route(np.array([0.08 * index]))[0]
    return rigid(pose[:3, :3], pose[:3, 3] * (1, 1, 0))


def wheels_at(index):
    return np.linalg.inv(T_MAP_ODOM) @ base_at(index)


def laser_fields(index, mount=FRONT, half_view=np.pi):
    """The fields of a LaserScan, but for its header. Beams beyond `half_view` see nothing."""
    step = 2 * np.pi / SCANNER.columns
    x, y, _ = SCANNER.scan(scene(), base_at(index) @ mount, round(10 * index)).T
    angles, ranges = np.arctan2(y, x), np.full(SCANNER.columns, np.inf)
    seen = abs(angles) <= half_view
    beams = np.round((angles[seen] + np.pi) / step).astype(int) % SCANNER.columns
    ranges[beams] = np.hypot(x, y)[seen]
    limits = {"range_min": 0.0, "range_max": 30.0, "time_increment": 0.0}
    return {"angle_min": -np.pi, "angle_increment": step, "ranges": ranges.tolist(), **limits}


@cache
def grid():
    """The (rows, columns) cells, free or occupied, and the x and y of their corner."""
    poses = [base_at(index) @ FRONT for index in range(0, 160, 5)]
    points = np.vstack([transform_points(T, SCANNER.scan(scene(), T)) for T in poses])[:, :2]
    corner = points.min(axis=0) - 0.52
    columns, rows = ((points - corner) // RESOLUTION).astype(int).T
    cells = np.zeros((rows.max() + 10, columns.max() + 10), np.int8)
    cells[rows, columns] = 100
    return SimpleNamespace(cells=cells, corner=corner.tolist())
