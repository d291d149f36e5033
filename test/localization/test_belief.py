"""A robot that has a pose at every scan: given starts, blind spells, and maps that lack things."""

from dataclasses import replace

import numpy as np
import pytest
from planar_robot import HEIGHT, base_at, planar, scene
from sim_maps import SCANNER

from benchmarks.planar.logs import load_log
from fracgm_ros import Localizer
from fracgm_ros.geometry import pose_error
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import Solid, corridor, room, street

UP, CELL = planar(0, 0, 0, HEIGHT), 0.05


def floor_plan(solids, low, high):
    """Draw solids as they stand at the scanner's height, filled in."""
    y, x = np.mgrid[low[1] : high[1] : CELL, low[0] : high[0] : CELL] + CELL / 2
    places, cells = np.dstack([x, y, np.full_like(x, HEIGHT)]), np.full(x.shape, FREE, np.int8)
    for solid in solids:
        unit = np.abs((places - solid.centre) @ planar(0, 0, solid.yaw)[:3, :3] / solid.half)
        across = np.hypot(unit[..., 0], unit[..., 1])
        size = {
            "box": unit.max(axis=2),
            "cylinder": np.maximum(across, unit[..., 2]),
            "ellipsoid": np.hypot(across, unit[..., 2]),
        }
        cells[size[solid.shape] < 1] = OCCUPIED
    return OccupancyGrid(cells, CELL, (*low, 0.0))


def in_room():
    localizer = Localizer(PriorMap(floor_plan(scene().solids, (-8, -6), (8, 6))))
    localizer.reset(base_at(0))
    return localizer


def seen(index, world=None):
    return SCANNER.scan(world or scene(), base_at(index) @ UP, index)


def metres_off(step, truth):
    return np.linalg.norm((step.estimate - truth)[:2, 3])


def test_only_the_faces_of_solid_walls_are_seen():
    localizer = in_room()
    for index in range(20):
        step = localizer.add(seen(index), index / 10)
        assert step.accepted and metres_off(step, base_at(index)) < 0.05


def test_a_3d_lidar_is_placed_in_a_2d_map():
    localizer, lidar = in_room(), Lidar(16, 720, (-15.0, 15.0))
    for index in range(12):
        step = localizer.add(lidar.scan(scene(), base_at(index) @ UP, index), index / 10)
        assert step.accepted and metres_off(step, base_at(index)) < 0.08


def test_a_scan_that_shows_nothing_is_no_evidence_against_the_belief():
    localizer, spreads = in_room(), []
    for index in range(30):
        is_blind = 5 <= index < 25
        points = np.empty((0, 3)) if is_blind else seen(index)
        step = localizer.add(points, index / 10, prior=base_at(index))
        assert not step.lost and step.accepted != is_blind
        assert metres_off(step, base_at(index)) < 0.1
        spreads.append(step.estimate_covariance[:2, :2].trace())
    assert spreads[24] > 2 * max(spreads[4], spreads[-1])


def test_scans_of_another_place_are_rejected_and_end_the_belief():
    localizer, elsewhere = in_room(), replace(room(5), solids=street(20).solids)
    for index in range(5):
        assert localizer.add(seen(index), index / 10).accepted
    steps = [localizer.add(seen(index, elsewhere), index / 10) for index in range(5, 15)]
    assert not any(step.accepted for step in steps) and steps[-1].lost


def test_a_given_pose_in_a_bare_corridor_is_a_pose_at_once():
    localizer = Localizer(PriorMap(floor_plan(corridor().solids, (-40, -3), (40, 3))))
    localizer.reset(planar(3.0, 0.2, 0.05), np.diag([0.5, 0.3, 0, 0, 0, 0.1]) ** 2)
    step = localizer.add(SCANNER.scan(corridor(), planar(3.4, 0, 0) @ UP), 0.0)
    assert step.accepted
    np.testing.assert_allclose(step.estimate[:2, 3], (3.0, 0.0), atol=0.05)
    along, across = np.sqrt(step.estimate_covariance.diagonal()[:2])
    assert 0.4 < along < 0.7 and across < 0.1
    assert sum(weight for *_, weight in localizer.hypotheses()) == pytest.approx(1)


def test_it_leaves_the_map_and_rejoins_it():
    rng, scanner = np.random.default_rng(0), replace(SCANNER, max_range=5.0)
    places = np.column_stack([np.arange(-4, 44, 0.7), rng.choice([-1, 1], 69) * 2.5])
    crates = [
        Solid("box", (*place + rng.normal(0, 0.3, 2), 0.5), (*rng.uniform(0.15, 0.4, 2), 0.5), yaw)
        for place, yaw in zip(places, rng.uniform(0, 3, 69), strict=True)
    ]
    grid, world = floor_plan(crates, (-5, -5), (45, 5)), replace(corridor(), solids=crates)
    grid.cells[:, round(15 / CELL) : round(35 / CELL)] = UNKNOWN  # from x = 10 to 30 m
    localizer, steps = Localizer(PriorMap(grid)), {}
    localizer.reset(np.eye(4))
    for index in range(200):
        truth, wheels = planar(0.2 * index, 0, 0), planar(0.206 * index, 0, 0)
        points = scanner.scan(world, truth @ UP, index)
        step = steps[index] = localizer.add(points, index / 5, prior=wheels)
        spread = np.sqrt(step.estimate_covariance[:2, :2].trace())
        assert metres_off(step, truth) < min(0.5, 3 * spread) and not step.lost
    assert [steps[index].accepted for index in (10, 100, 190)] == [True, False, True]
    spreads = [steps[index].estimate_covariance[:2, :2].trace() for index in (10, 120, 190)]
    assert spreads[1] > max(spreads[0], spreads[2])


def test_a_sweep_against_the_order_of_its_ranges_is_found_out():
    localizer, offsets = in_room(), SCANNER.column_times()

    def pose(time):
        return base_at(0) @ planar(0, 0, 1.5 * max(time - 0.3, 0))

    for index in range(25):
        poses = np.array([pose(index / 10 + offset) @ UP for offset in offsets[::-1]])
        points, claimed = SCANNER.sweep(scene(), poses, np.random.default_rng(index))
        step = localizer.add(points, index / 10, claimed)
    assert step.accepted and pose_error(step.estimate, pose(2.4))[0] < 1.0


@pytest.mark.parametrize("covariance", [np.eye(3), np.full((6, 6), np.nan), -np.eye(6)])
def test_a_wrong_covariance_is_named(covariance):
    with pytest.raises(ValueError, match="covariance"):
        in_room().reset(np.eye(4), covariance)


def test_a_step_that_odometry_gets_wrong_is_searched_for_in_the_map(data):
    """These scans are metres and quarter turns apart, so that two in a row share little."""
    log = load_log("orebro")
    prior_map, right = PriorMap(log.merged(slice(0, None, 2))), []
    for start in range(1, 180, 30):
        localizer = Localizer(prior_map)
        localizer.reset(log.poses[start])
        for row in range(start, start + 30, 2):
            step = localizer.add(log.scans[row], 0.05 * row)
            right.append(step.accepted and metres_off(step, log.poses[row]) < 0.6)
    assert np.mean(right) > 0.9
