"""The localize mode without ROS: start poses, several scanners, mounts, and AMCL's conventions."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from bag_writing import header
from planar_robot import (
    FRONT,
    HEIGHT,
    REAR,
    RESOLUTION,
    base_at,
    grid,
    laser_fields,
    planar,
    scene,
    wheels_at,
)
from scipy.spatial.transform import Rotation

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import invert, pose_error, rigid, transform_points
from fracgm_ros.localization import Localizer
from fracgm_ros.modes.amcl import AmclMode, AmclSettings
from fracgm_ros.modes.belief import belief_of_message
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.localize import LocalizeMode
from fracgm_ros.modes.rig import Rig
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.simulation.lidar import Lidar

RVIZ = np.diag([0.25, 0.25, 0, 0, 0, 0.0685])


def pose_message(T):
    x, y, z, w = Rotation.from_matrix(T[:3, :3]).as_quat()
    position = SimpleNamespace(**dict(zip("xyz", T[:3, 3], strict=True)))
    return SimpleNamespace(position=position, orientation=SimpleNamespace(x=x, y=y, z=z, w=w))


def uncertain(T, covariance=RVIZ):
    return SimpleNamespace(pose=pose_message(T), covariance=np.ravel(covariance))


def hint(T, covariance=RVIZ):
    return SimpleNamespace(header=header(0, "map"), pose=uncertain(T, covariance))


def add_edge(tree, T, parent, child, index=None):
    stamped = SimpleNamespace(header=header((index or 0) / 10, parent), child_frame_id=child)
    stamped.pose = pose_message(T)
    tree.add(stamped, static=index is None)


def robot(**mounts):
    tree = FrameTree()
    for frame, mount in mounts.items():
        add_edge(tree, mount, "base_footprint", frame)
    for index in np.arange(0, 40, 0.5):
        add_edge(tree, wheels_at(index), "odom", "base_footprint", index)
    return tree


def give_map(mode, yaw=0.0, shift=0.0):
    (height, width), (x, y) = grid().cells.shape, grid().corner
    origin = pose_message(planar(x + shift, y, yaw))
    info = SimpleNamespace(width=width, height=height, resolution=RESOLUTION, origin=origin)
    message = SimpleNamespace(header=header(0, "map"), info=info, data=grid().cells.ravel())
    mode.warnings = []
    mode.warn = mode.warnings.append
    mode.add("target", mode.read(message))
    if load := mode.next_load():
        mode.use(load())
    return mode


def localizing(tree, **values):
    values = {"base_frame": "base_footprint", "prior_frame": "odom", **values}
    return give_map(LocalizeMode(NodeSettings(mode="localize", **values), tree))


def laser(mode, index, frame="front", mount=FRONT, half_view=np.pi):
    fields = laser_fields(index, mount, half_view)
    return mode.read(SimpleNamespace(header=header(index / 10, frame), **fields))


def step(mode, *scan, **keywords):
    job = mode.add("source", laser(mode, *scan, **keywords))
    return job and mode.place(job.run())


def assert_at(result, index):
    turn, shift = pose_error(result.believed.state.pose, base_at(index))
    assert turn < 1 and shift < 0.08, result.reason


@pytest.fixture
def starts(monkeypatch):
    """The pose and covariance of each start that a localizer was given."""
    given, reset = [], Localizer.reset

    def spy(self, initial=None, covariance=None):
        given.extend([] if initial is None else [(initial, covariance)])
        reset(self, initial, covariance)

    monkeypatch.setattr(Localizer, "reset", spy)
    return given


@pytest.mark.parametrize("roll", [0.0, 0.03, np.pi])
def test_the_base_is_level_on_the_floor_however_the_scanner_is_mounted(roll):
    mount = REAR @ rigid(Rotation.from_euler("x", roll).as_matrix())
    mode = localizing(robot(rear=mount))
    mode.hint(hint(base_at(0)))
    seen = mount if roll != 0.03 else REAR  # The simulated scanner cannot look at the floor.
    results = [step(mode, index, "rear", seen) for index in range(3)]
    assert_at(results[-1], 2)
    np.testing.assert_allclose(results[-1].believed.state.pose[2], [0, 0, 1, 0], atol=1e-9)
    best = max(results[-1].hypotheses, key=lambda each: each[1])[0]
    np.testing.assert_allclose(best, results[-1].believed.state.pose, atol=1e-6)


def test_a_given_pose_reaches_the_localizer_at_the_scanner_with_its_covariance(starts):
    mode = localizing(robot(front=planar(2.0, 0, 1.0, HEIGHT)))
    mode.hint(hint(planar(1, 1, 0), np.diag([0.01, 0.04, 0, 0, 0, 0.09])))
    mode.add("source", laser(mode, 0))
    pose, covariance = starts[0]
    np.testing.assert_allclose(pose, planar(3, 1, 0, HEIGHT), atol=1e-9)
    # A turn of the base swings the scanner, 2 m ahead, sideways.
    assert covariance[5, 5] == pytest.approx(0.09) and covariance[1, 5] == pytest.approx(0.18)
    assert covariance[1, 1] == pytest.approx(0.04 + 4 * 0.09, abs=0.01)


@pytest.mark.parametrize(
    "covariance", [RVIZ, np.full((6, 6), 0.25), np.diag([1.0, 1, -1, -1, -1, 1])]
)
def test_any_finite_covariance_becomes_a_usable_one(covariance):
    usable = belief_of_message(uncertain(np.eye(4), covariance)).covariance
    assert np.linalg.eigvalsh(usable).min() > 0 and usable[0, 0] == covariance[0, 0]


def test_a_covariance_of_zeros_is_none_and_one_of_nan_is_refused():
    assert belief_of_message(uncertain(np.eye(4), np.zeros(36))).covariance is None
    with pytest.raises(InputError, match="covariance"):
        belief_of_message(uncertain(np.eye(4), np.full(36, np.nan)))


def test_a_pose_that_is_repeated_until_it_is_answered_starts_one_track():
    mode, message = localizing(robot(front=FRONT)), hint(base_at(0), np.zeros(36))
    assert [mode.hint(message), mode.hint(message)] == [True, False]
    step(mode, 0)
    assert mode.hint(message)


@pytest.mark.parametrize("value", ["1 2 0.5", "[1, 2, 0.5]", [1, 2, 0.5], "1,2,0,0,0,0.5"])
def test_the_start_pose_as_a_parameter(starts, value):
    mode = localizing(robot(front=FRONT), initial_pose=value)
    mode.add("source", laser(mode, 0))
    np.testing.assert_allclose(starts[0][0][:3, 3], (planar(1, 2, 0.5) @ FRONT)[:3, 3])


@pytest.mark.parametrize("value", ["1 2", "1 2 nan", "dock"])
def test_a_bad_start_pose_is_refused_with_its_value(value):
    with pytest.raises(ValueError, match=f"initial_pose .* got '{value}'"):
        NodeSettings(initial_pose=value)


def test_a_start_pose_waits_until_tf_tells_where_the_scanner_is(starts):
    mode = localizing(robot(), initial_pose="1 2 0")
    assert "no transform from 'front'" in step(mode, 0).reason and not starts
    add_edge(mode.tree, FRONT, "base_footprint", "front")
    mode.add("source", laser(mode, 1))
    np.testing.assert_allclose(starts[0][0][:3, 3], np.add((1, 2, 0), FRONT[:3, 3]))


def test_a_rejected_scan_has_a_believed_pose_but_no_accepted_one():
    mode = localizing(robot(front=FRONT))
    mode.hint(hint(base_at(0)))
    result = mode.place(replace(mode.add("source", laser(mode, 0)).run(), verdict="rejected"))
    assert result.placement is None and mode.state == "tracking"
    assert_at(result, 0)


@pytest.mark.parametrize("prior_frame", ["odom", ""])
def test_two_scanners_out_of_step_give_one_track(prior_frame):
    mode = localizing(robot(front=FRONT, rear=REAR), prior_frame=prior_frame)
    mode.hint(hint(base_at(0)))
    results = {}
    for index in range(6):
        results[index] = step(mode, index, half_view=2.0)
        results[index + 0.5] = step(mode, index + 0.5, "rear", REAR, 2.0)
    answered = [index for index, result in results.items() if result]
    assert answered == [0, 1.5, 2.5, 3.5, 4.5, 5.5]
    for index in answered[2:]:
        assert_at(results[index], index)


def test_joined_scans_lie_on_the_walls_and_each_is_cropped_in_its_own_frame():
    mode = localizing(robot(front=FRONT, rear=REAR))
    rig, scans = Rig(mode.tree, print), [laser(mode, 0), laser(mode, 2, "rear", REAR)]
    for scan in scans * 2:
        gathered = rig.gather(scan)
    view = rig.view(gathered, "base_footprint", "odom", is_map_2d=True)
    points, times, rest = view.joined(NodeSettings(max_range=4.0))
    assert times is None and rest.max_range == 0
    expected = [
        transform_points(T, scan.points[np.linalg.norm(scan.points, axis=1) <= 4.0])
        for T, scan in ((base_at(2) @ REAR, scans[1]), (base_at(0) @ FRONT, scans[0]))
    ]
    placed = transform_points(base_at(2) @ REAR @ view.T_source_view, points[points.any(axis=1)])
    np.testing.assert_allclose(placed, np.vstack(expected), atol=1e-6)


def test_a_scanner_that_falls_silent_or_is_not_on_tf_stops_nothing():
    mode = localizing(robot(front=FRONT, rear=REAR))
    mode.add("source", laser(mode, 0))
    mode.add("source", laser(mode, 0, "rear", REAR))
    has_step = []
    for index in range(1, 9):
        has_step.append(bool(mode.add("source", laser(mode, index))))
        assert not mode.add("source", laser(mode, index, "stray"))
    assert has_step[1::2] == [True] * 4 and all(has_step[5:])
    assert ["'stray'" in warning for warning in mode.warnings] == [True]


def test_a_depth_camera_in_a_2d_map_is_handed_over_with_the_bases_axes(monkeypatch):
    optical = rigid([[0, 0, 1], [-1, 0, 0], [0, -1, 0]], (0.2, 0, 0.5))
    mode, given, add = localizing(robot(camera=optical)), {}, Localizer.add

    def spy(self, points, *rest, **priors):
        given.update(points=points, **priors)
        return add(self, points, *rest, **priors)

    monkeypatch.setattr(Localizer, "add", spy)
    level = rigid(None, optical[:3, 3])
    upright = Lidar(8, 128).scan(scene(), base_at(0) @ level)
    points = transform_points(invert(optical) @ level, upright)
    mode.add("source", StampedCloud(header(0, "camera"), points)).run()
    np.testing.assert_allclose(given["points"], upright, atol=1e-9)
    np.testing.assert_allclose(given["prior"], wheels_at(0) @ level, atol=1e-9)


def test_a_tilted_3d_lidar_is_followed_in_a_2d_map():
    mount = FRONT @ rigid(Rotation.from_euler("y", 0.15).as_matrix())
    mode, lidar = localizing(robot(lidar=mount)), Lidar(16, 720, (-15.0, 15.0))
    mode.hint(hint(base_at(0) @ planar(0.2, -0.1, 0.05)))
    for index in range(4):
        points = lidar.scan(scene(), base_at(index) @ mount, index)
        job = mode.add("source", StampedCloud(header(index / 10, "lidar"), points))
        result = mode.place(job.run())
    assert result.verdict == "accepted"
    assert_at(result, 3)


def test_a_maps_yaw_is_applied_with_a_warning_but_ignored_in_amcls_place():
    plain = localizing(robot())
    turned = give_map(LocalizeMode(plain.settings, robot()), yaw=0.5)
    amcl = give_map(AmclMode(AmclSettings(), robot()), yaw=0.5)
    assert not plain.warnings and amcl.loaded.prior_map.equals(plain.loaded.prior_map)
    assert turned.loaded.prior_map.grid.origin[2] == pytest.approx(0.5)
    for mode in turned, amcl:
        assert ["yaw of 28.6 degrees" in warning for warning in mode.warnings] == [True]


@pytest.mark.parametrize(
    ("values", "is_used", "is_kept"),
    [
        ({}, True, True),
        ({"always_reset_initial_pose": True}, True, False),
        ({"first_map_only": True}, False, True),
    ],
)
def test_a_second_map_in_amcls_place(values, is_used, is_kept):
    mode = give_map(AmclMode(AmclSettings(**values), robot(front=FRONT)))
    mode.hint(hint(base_at(0)))
    assert_at(step(mode, 0), 0)
    first = mode.loaded
    give_map(mode, shift=0.1)
    assert (mode.loaded is not first, mode.belief is not None) == (is_used, is_kept)


def test_amcls_ranges():
    def ranges(**values):
        settings = AmclSettings(**values).for_node()
        return settings.min_range, settings.max_range

    assert ranges() == (0, 100)
    assert ranges(laser_min_range=0.2, laser_max_range=-1) == (0.2, 0)
    with pytest.raises(ValueError, match="laser_max_range"):
        ranges(laser_min_range=5, laser_max_range=4)
