"""Evidence has an order in time: doors, things that come and go, people, and glass."""

import numpy as np
import pytest
from grid_support import (
    FLOOR,
    LIDAR,
    SCANNER,
    area,
    mapped,
    outline,
    person,
    rectangle,
    to_and_fro,
    walls,
)

from benchmarks.grids.sites import box
from fracgm_ros.geometry import transform_points
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED

BOTH = pytest.mark.parametrize("lidar", [SCANNER, LIDAR], ids=["2D", "3D"])
HALL = [FLOOR, *walls()]
PARTITION = [box((-8, -0.5), (2, 2.1), (0, 3)), box((0.5, 8), (2, 2.1), (0, 3))]
DOOR = box((-0.5, 0.5), (2, 2.05), (0, 2))
# Scans in one pass.
PASS = 40


@BOTH
@pytest.mark.parametrize("ends_open", [True, False])
def test_a_door_is_as_the_last_visit_found_it(lidar, ends_open):
    def solids_at(number):
        is_open = (number >= 2 * PASS) == ends_open
        return [*HALL, *PARTITION, *([] if is_open else [DOOR])]

    cells = mapped(to_and_fro(3), solids_at, lidar)
    assert cells.joins((0, 0), (0, 3)) == ends_open
    assert cells.marked(outline((-0.25, 2), (0.25, 2))) == (not ends_open)
    assert cells.marked(outline((-7, 2), (-0.5, 2))) == 1


def test_a_pallet_and_a_table_are_where_the_last_visit_found_them():
    def solids_at(number):
        y = (1.6, 2.4) if number < PASS else (-2.4, -1.6)
        return [*HALL, box((-2.6, -1.4), y, (0, 0.14)), box((1, 2.6), y, (0.7, 0.74))]

    cells = mapped(to_and_fro(2, height=1.0), solids_at)
    assert cells.share(FREE, area(-3, 3, 1.4, 2.6)) > 0.98
    assert min(cells.marked(rectangle(*x, -2.4, -1.6)) for x in [(-2.6, -1.4), (1, 2.6)]) > 0.9


@BOTH
def test_people_leave_no_trace(lidar):
    """One comes the other way on each pass, one crosses, and one follows the robot."""
    poses = to_and_fro(2)

    def solids_at(number):
        x = poses[number, 0, 3]
        crossing = person(2, 1 + abs(number * 0.2 % 6 - 3))
        return [*HALL, person(-1.2 * x, -1.5), crossing, person(x - 1.5, 0.1)]

    cells = mapped(poses, solids_at, lidar)
    assert cells.share(OCCUPIED, area(-5.5, 5.5, -4, 4.2)) == 0
    assert cells.share(FREE, area(-5.5, 5.5, -4, 4.2)) > 0.99


@BOTH
@pytest.mark.parametrize("cone", [3, 10])
def test_glass_that_answers_only_near_its_normal_on_two_passes_is_a_wall(lidar, cone):
    def glint(points, pose, _):
        directions = points / np.linalg.norm(points, axis=1, keepdims=True)
        answers = (directions[:, 1] > np.cos(np.radians(cone))) & (abs(pose[0, 3]) < 4.5)
        answers &= transform_points(pose, points)[:, 1] > 2
        points[answers] *= 2 / points[answers, 1:2]
        return points

    sides = [box((-8, -4.4), (2, 2.1), (0, 3)), box((4.4, 8), (2, 2.1), (0, 3))]
    cells = mapped(to_and_fro(2, step=0.2), [*HALL, *sides], lidar, alter=glint)
    assert not cells.joins((0, 0), (0, 3.5))
    assert cells.marked(outline((-4, 2), (4, 2))) > 0.9


@BOTH
def test_rails_and_thin_posts_outlast_the_rays_that_miss_them(lidar):
    posts = [box((x, x + 0.03), (-1.5, -1.47), (0, 1.2)) for x in (-4.5, -3.5, -2.5)]
    rails = [box((-5, -2), (1.5, 1.54), (z, z + 0.04)) for z in (0.33, 0.68, 1.03)]
    cells = mapped(to_and_fro(), [*HALL, *posts, *rails], lidar)
    assert cells.marked([(x, -1.5) for x in (-4.5, -3.5, -2.5)]) == 1
    assert cells.marked(outline((-5, 1.5), (-2, 1.5))) > 0.95


def test_a_robot_that_stands_still_sees_a_door_open():
    poses = to_and_fro()[np.full(40, PASS // 2)]
    cells = mapped(poses, lambda n: [*HALL, *PARTITION, *([DOOR] if n < 15 else [])], SCANNER)
    assert cells.joins((0, 0), (0, 3))
