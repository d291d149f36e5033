"""Small halls that a `Mapper` is driven through, and its grid as a planner reads it."""

import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from benchmarks.grids.sites import box
from fracgm_ros import Mapper
from fracgm_ros.geometry import rigid
from fracgm_ros.io.map_yaml import read_map_yaml
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import Scene, Solid
from fracgm_ros.solver.motion import planar_poses

LIDAR = Lidar(32, 360, (-22.5, 22.5), noise=0.015)
SCANNER = Lidar(1, 720, (0.0, 0.0), max_range=15.0)
FLOOR = box((-9, 9), (-6, 6), (-3, 0))


def walls():
    """A hall of 16 by 10 m without its floor. Pillars along the walls make it easy to track."""
    solids = [box((x, x + 1), (-6, 6), (-3, 3)) for x in (-9, 8)]
    solids += [box((-9, 9), (y, y + 1), (-3, 3)) for y in (-6, 5)]
    for x in -7, -4.3, -1, 1.8, 4, 6.7:
        solids += [box((x, x + 0.5), (y, y + 0.5), (-3, 3)) for y in (-5, 4.5)]
    return solids


def person(x, y):
    return Solid("cylinder", (x, y, 0.87), (0.2, 0.2, 0.87))


def to_and_fro(passes=1, height=0.7, step=0.25, y=0.0, mount=None):
    """Return the sensor's poses between x = -5 and 5. It backs up between two passes."""
    x = np.concatenate([np.arange(-5, 5, step) * (-1) ** n for n in range(passes)])
    poses = planar_poses(x, np.full(len(x), y), np.zeros(len(x)))
    return poses @ rigid(mount, (0, 0, height))


def mapper_of(poses, solids_at, lidar=LIDAR, alter=None, **settings):
    """`solids_at` is a list, or gives one for a scan's number. `alter` changes a scan's points."""
    mapper = Mapper(**settings)
    for number, pose in enumerate(poses):
        solids = solids_at(number) if callable(solids_at) else solids_at
        points = lidar.scan(Scene(solids, None, 0.0), pose, number)
        points = alter(points, pose, number) if alter else points
        assert mapper.add(points, number / 5, prior=pose).accepted
    return mapper


def cells_of(mapper, origin):
    with tempfile.TemporaryDirectory() as folder:
        mapper.save(Path(folder, "map.yaml"), origin=origin)
        return Cells(read_map_yaml(Path(folder, "map.yaml")))


def mapped(poses, *arguments, **keywords):
    """Return the grid in the world's frame."""
    return cells_of(mapper_of(poses, *arguments, **keywords), poses[0])


def area(x0, x1, y0, y1):
    return np.stack(np.meshgrid(np.arange(x0, x1, 0.04), np.arange(y0, y1, 0.04)), -1).reshape(
        -1, 2
    )


def outline(*corners):
    return np.vstack([np.linspace(a, b, 60) for a, b in pairwise(corners)])


def rectangle(x0, x1, y0, y1):
    return outline((x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0))


class Cells:
    def __init__(self, grid):
        self.grid = grid

    def _look_up(self, table, places, outside):
        index = np.floor((np.array(places) - self.grid.origin[:2]) / self.grid.resolution) + 1
        columns, rows = index.astype(int).clip(0, np.add(table.shape[::-1], 1)).T
        return np.pad(table, 1, constant_values=outside)[rows, columns]

    def share(self, state, places):
        return np.mean(self._look_up(self.grid.cells, places, UNKNOWN) == state)

    def marked(self, places):
        """Return the share of the places that have an occupied cell within 0.15 m."""
        distances = cKDTree(self.grid.occupied_points()[:, :2]).query(places)[0]
        return np.mean(distances <= 0.15 + self.grid.resolution / 2)

    def joins(self, start, goal):
        """Return whether a robot 0.5 m wide has a way through free cells."""
        room = ndimage.distance_transform_edt(self.grid.cells != OCCUPIED) * self.grid.resolution
        parts = ndimage.label((room > 0.25) & (self.grid.cells == FREE), np.ones((3, 3)))[0]
        one, other = self._look_up(parts, [start, goal], 0)
        return bool(one and one == other)
