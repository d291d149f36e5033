"""2D scans in registration, odometry and localisation, against the exact truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sim_maps import SCANNER, merged

from benchmarks.planar.logs import load_log
from fracgm_ros import Localizer, Odometry, align, register
from fracgm_ros.geometry import invert, pose_error, rigid, transform_points
from fracgm_ros.simulation.lidar import drive
from fracgm_ros.simulation.scenes import Scene, corridor, room


@cache
def scans(seed=0, distort=False):
    return list(drive(room(seed), 30, SCANNER, speed=4, distort=distort))


def between(target, source):
    return invert(scans()[target].pose) @ scans()[source].pose


def assert_right(result, pose, truth, limits=(0.5, 0.05)):
    assert result.accepted, result.reason
    np.testing.assert_array_less(pose_error(pose, truth), limits)


@pytest.mark.parametrize("index", [1, 5, 15])
@pytest.mark.parametrize("columns", [2, 3])
def test_a_pair_needs_no_guess(index, columns):
    result = register(scans()[index].points[:, :columns], scans()[0].points[:, :columns])
    assert_right(result, result.transform, between(0, index))
    np.testing.assert_allclose(result.transform[2], (0, 0, 1, 0), atol=1e-9)


def test_a_plane_through_the_sensor_may_be_tilted():
    tilt = rigid(Rotation.from_rotvec([0.4, -0.2, 0]).as_matrix())
    result = register(*(transform_points(tilt, scans()[i].points) for i in (3, 0)))
    assert_right(result, result.transform, tilt @ between(0, 3) @ invert(tilt))


def test_align_takes_them():
    result = align(scans()[2].points, scans()[0].points, between(0, 2) @ rigid(None, (0.2, 0.1, 0)))
    assert_right(result, result.transform, between(0, 2))


@pytest.mark.parametrize("scene", [corridor(), Scene(room().solids[:6], room().route, 1.0)])
def test_a_corridor_and_a_bare_rectangle_are_rejected(scene):
    first, second = drive(scene, 2, SCANNER, speed=5)
    result = register(second.points, first.points)
    assert not result.accepted and result.reason.startswith(("degenerate", "ambiguous"))


@pytest.mark.parametrize("distort", [False, True])
def test_odometry_follows_a_loop(distort):
    odometry, run = Odometry(), scans(distort=distort)
    steps = [odometry.add(scan.points[:, :2], scan.stamp, scan.times) for scan in run]
    assert all(step.accepted for step in steps)
    assert_right(steps[-1], steps[-1].pose, between(0, 29), (2, 0.15))


@pytest.mark.parametrize(("seed", "is_found"), [(0, True), (3, False)])
def test_they_are_found_only_in_their_own_map(seed, is_found):
    localizer = Localizer(merged(scans(seed)[::2], 0.03)[:, :2])
    for scan in scans()[11:16]:
        step = localizer.add(scan.points, scan.stamp)
    assert step.accepted == is_found
    if is_found:
        assert_right(step, step.pose, rigid(None, (0, 0, -1)) @ scan.pose)


def test_the_right_walls_with_other_furniture_are_no_fix():
    localizer = Localizer(merged(drive(room(7), 12, SCANNER, speed=10, seed=7), 0.05)[:, :2])
    for scan in drive(room(2), 130, SCANNER):
        ahead = np.abs(np.arctan2(scan.points[:, 1], scan.points[:, 0])) < np.radians(120)
        assert not localizer.add(scan.points[ahead], scan.stamp).accepted


def test_a_robot_that_turns_on_the_spot_in_a_bare_corridor_stays_there():
    odometry, scene = Odometry(), corridor()
    for index in range(40):
        pose = rigid(Rotation.from_euler("z", 4 * index, degrees=True).as_matrix(), (0, 0, 0.3))
        step = odometry.add(SCANNER.scan(scene, pose, seed=index), index / 10)
        assert_right(step, step.pose, rigid(pose[:3, :3]))


@pytest.mark.parametrize(("beams", "reach"), [(1080, 30.0), (720, 20.0), (360, 12.0)])
def test_far_hits_on_the_walls_of_a_bare_corridor_do_not_overrule_the_wheels(beams, reach):
    odometry, scene = Odometry(), corridor()
    scanner = replace(SCANNER, columns=beams, max_range=reach)
    for index, x in enumerate(np.cumsum(0.15 * np.sin(np.arange(30) / 8) ** 2)):
        points = scanner.scan(scene, rigid(None, (x, 0, 0.3)), seed=index)
        step = odometry.add(points, index / 10, prior=rigid(None, (1.01 * x, 0, 0)))
        assert_right(step, step.pose, rigid(None, (x, 0, 0)))


@pytest.mark.parametrize("start", [7, 581, 827])
def test_what_has_left_a_real_map_does_not_push_the_track_along_a_corridor(data, start):
    log = load_log("infinite-corridor")
    localizer, errors = Localizer(log.merged(slice(0, None, 2))), []
    for index in range(start, start + 18, 2):
        step = localizer.add(log.scans[index], 0.05 * index)
        errors += [pose_error(step.pose, log.poses[index])] * step.accepted
    assert len(errors) >= 5 and (np.array(errors) < (10, 0.6)).all()
