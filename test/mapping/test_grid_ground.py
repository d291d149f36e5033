"""Free means drivable: what the grid makes of floors, steps, and what stands on them."""

import warnings
from functools import cache

import numpy as np
import pytest
from grid_support import (
    FLOOR,
    area,
    cells_of,
    mapped,
    mapper_of,
    outline,
    rectangle,
    to_and_fro,
    walls,
)

from benchmarks.grids.sites import box
from fracgm_ros import Mapper
from fracgm_ros.geometry import rigid, transform_points
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED
from fracgm_ros.simulation import buildings
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.ray_casting import cast_fans
from fracgm_ros.simulation.scenes import Solid

AISLE = area(-4, 4, -0.7, 0.7)
PALLET, TABLE, CRATE = (-3.6, -2.4, 1.6, 2.4), (1.1, 2.9, 1.3, 2.2), (-0.4, 0.4, -2.1, -1.5)
MAT, BEAM = (2.0, 3.5, -2.8, -1.6), (-3.3, -3.0, -5.0, -1.0)


def furniture():
    legs = [box((x, x + 0.05), (y, y + 0.05), (0, 0.7)) for x in (1.2, 2.75) for y in (1.4, 2.05)]
    tops = (PALLET, (0, 0.14)), (TABLE, (0.7, 0.74)), (CRATE, (0, 0.35))
    tops += (MAT, (0, 0.03)), (BEAM, (1.7, 1.9))
    return [*legs, *(box(at[:2], at[2:], heights) for at, heights in tops)]


@cache
def furnished():
    poses = to_and_fro(height=1.1)
    return mapper_of(poses, [FLOOR, *walls(), *furniture()], Lidar(16, 600, (-15, 15))), poses[0]


def test_pallets_tables_and_crates_are_marked_but_not_a_mat_or_a_beam_overhead():
    cells = cells_of(*furnished())
    assert min(cells.marked(rectangle(*each)) for each in (PALLET, TABLE, CRATE)) > 0.9
    assert cells.share(FREE, area(-3.5, -2.5, 1.7, 2.3)) == 0
    assert cells.share(FREE, area(1.3, 2.7, 1.5, 2.0)) < 0.05
    assert cells.share(FREE, AISLE) > 0.95 and cells.share(OCCUPIED, AISLE) == 0
    assert cells.share(FREE, area(*MAT)) > 0.9
    assert cells.share(OCCUPIED, area(-3.3, -3, -4, -1)) == 0


def test_the_heights_of_an_obstacle_are_settings():
    mapper, origin = furnished()
    usual = mapper.settings
    try:
        mapper.settings = usual.updated(min_obstacle_height=0.2, max_obstacle_height=2.0)
        tall = cells_of(mapper, origin)
        mapper.settings = usual.updated(max_obstacle_height=0.5)
        low = cells_of(mapper, origin)
    finally:
        mapper.settings = usual
    assert tall.share(OCCUPIED, area(*PALLET)) == 0 and tall.marked(rectangle(*CRATE)) > 0.9
    assert tall.marked(outline((-3.15, -4), (-3.15, -1))) > 0.9
    assert low.share(OCCUPIED, area(1.5, 2.5, 1.3, 2.2)) == 0
    assert low.marked(rectangle(*PALLET)) > 0.9
    with pytest.raises(ValueError, match="above min_obstacle_height"):
        Mapper(min_obstacle_height=0.3, max_obstacle_height=0.2)


@pytest.mark.parametrize("step", [-1.2, -0.15, 0.12])
def test_the_edge_of_a_step_is_marked_and_nothing_beyond_it_is_free(step):
    floors = [box((-9, 9), (-6, 2), (-3, 0)), box((-9, 9), (2, 6), (-3, step))]
    cells = mapped(to_and_fro(), [*floors, *walls()])
    assert cells.marked(outline((-5, 2), (5, 2))) > 0.98
    assert cells.share(FREE, area(-7, 7, 2.05, 5)) == 0
    assert cells.share(FREE, area(-4, 4, -3, 1.7)) > 0.97


@pytest.mark.parametrize("slope", [0.12, -0.08])
def test_a_ramp_is_ground_though_the_robot_has_not_driven_on_it(slope):
    angle = np.arctan(slope)
    middle = np.array([0, 3.5, 2 * slope]) - 0.5 * np.array([0, -np.sin(angle), np.cos(angle)])
    ramp = Solid("box", middle, (9, 2 / np.cos(angle), 0.5), roll=angle)
    cells = mapped(to_and_fro(), [box((-9, 9), (-6, 1.5), (-3, 0)), ramp, *walls()])
    assert cells.share(FREE, area(-4, 4, 1, 4)) > 0.95
    assert cells.share(OCCUPIED, area(-6, 6, 1, 4.2)) == 0


@pytest.mark.parametrize("mirrors", [lambda slope: 0.4 + 0 * slope, lambda slope: 1.2 + 3 * slope])
def test_reflections_under_a_polished_floor_are_neither_ground_nor_drop(mirrors):
    """`mirrors` gives the share of the rays with some slope that the floor reflects."""
    solids = [*walls(), *furniture(), box((-9, 9), (-6, 6), (3, 4))]

    def reflect(points, pose, number):
        ends = transform_points(pose, points)
        slopes = points[:, 2] / np.hypot(points[:, 0], points[:, 1])
        chance = np.random.default_rng(number).random(len(points))
        chosen = np.flatnonzero((np.abs(ends[:, 2]) < 0.02) & (chance < mirrors(slopes)))
        ahead = points[chosen] * (1, 1, -1) / np.linalg.norm(points[chosen], axis=1)[:, None]
        fans = np.tile(np.eye(4), (len(chosen), 1, 1))
        left = np.cross((0, 0, 1), ahead) / np.hypot(ahead[:, :1], ahead[:, 1:2])
        fans[:, :3] = np.stack([ahead, left, np.cross(ahead, left), ends[chosen]], axis=2)
        points[chosen] += ahead * (1, 1, -1) * cast_fans(solids, fans, np.zeros(1), 50.0)
        return points[np.isfinite(points).all(axis=1)]

    cells = mapped(to_and_fro(), [FLOOR, *solids], alter=reflect)
    assert cells.share(FREE, AISLE) > 0.95
    assert cells.share(OCCUPIED, area(-7, 7, -1.2, 1.0)) == 0
    assert cells.marked(rectangle(*CRATE)) > 0.7


def test_storeys_above_each_other_are_warned_of(tmp_path):
    mapper = Mapper()
    for scan in drive(buildings.storeys(2), 190, Lidar(16, 240, (-25.0, 25.0)), speed=4.0):
        mapper.add(scan.points, scan.stamp)
    with pytest.warns(UserWarning, match="not fit to drive on: storeys"):
        mapper.save(tmp_path / "map.yaml")
    assert "storeys" in (tmp_path / "map.yaml").read_text()


def test_a_track_that_the_wheels_contradict_is_warned_of(tmp_path):
    mapper = Mapper()
    for number, scan in enumerate(drive(buildings.offices(), 40, Lidar(1, 360, (0, 0)), speed=1.5)):
        spun = rigid(None, (0.12 * max(number - 25, 0), 0, 0))
        mapper.add(scan.points, scan.stamp, prior=spun @ scan.pose)
        if number == 25:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                mapper.save(tmp_path / "map.yaml")
    with pytest.warns(UserWarning, match="the track and the wheels differ"):
        mapper.save(tmp_path / "map.yaml")


def test_a_robot_that_has_not_moved_has_free_floor_around_its_blind_circle():
    cells = mapped(to_and_fro()[[20]], [FLOOR, *walls()])
    assert cells.share(FREE, area(-1, 1, 2.2, 2.8)) > 0.9
    assert cells.share(FREE, area(-0.5, 0.5, 0.6, 1.2)) == 0
