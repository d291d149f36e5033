"""A saved map's z points up, by the ground and the path or by gravity."""

import warnings

import numpy as np
import pytest
from grid_support import FLOOR, Cells, area, mapper_of, rectangle, to_and_fro, walls
from scipy.spatial.transform import Rotation

from benchmarks.grids.sites import OPTICAL, box
from fracgm_ros import Mapper, read_cloud
from fracgm_ros.geometry import invert, rigid, transform_points
from fracgm_ros.io.map_yaml import read_map_yaml
from fracgm_ros.io.occupancy_grid import FREE
from fracgm_ros.mapping.up import find_up
from fracgm_ros.simulation import scenes
from fracgm_ros.simulation.carriers import sweeps_along
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.robot import Proprioception

ROOM_LIDAR = Lidar(32, 240, (-30.0, 30.0))


def turn(roll=0, pitch=0):
    return Rotation.from_euler("xy", [roll, pitch], degrees=True).as_matrix()


def tilt(origin, first_pose):
    """Return the degrees between the saved map's z and the world's."""
    return np.degrees(np.arccos(min(origin[2, :3] @ first_pose[2, :3], 1.0)))


def test_a_tilted_lidar_gets_a_level_cloud_and_grid_in_one_frame(tmp_path):
    crate, poses = (0, 1, 2, 2.6), to_and_fro(height=1.0, mount=turn(10, 15))
    mapper = mapper_of(poses, [FLOOR, *walls(), box(crate[:2], crate[2:], (0, 0.4))])
    origins = [mapper.save(tmp_path / name) for name in ("map.pcd", "map.yaml")]
    np.testing.assert_array_equal(*origins)
    assert tilt(origins[0], poses[0]) < 0.5
    assert "up by the ground and the path" in (tmp_path / "map.yaml").read_text()
    np.testing.assert_allclose(mapper.trajectory()[1][0], np.eye(4), atol=1e-9)
    assert np.quantile(read_cloud(tmp_path / "map.pcd")[:, 2], 0.1) == pytest.approx(-1, abs=0.05)

    def in_map(places):
        return transform_points(origins[0] @ invert(poses[0]), places @ np.eye(2, 3))[:, :2]

    cells = Cells(read_map_yaml(tmp_path / "map.yaml"))
    assert cells.marked(in_map(rectangle(*crate))) > 0.7
    assert cells.share(FREE, in_map(area(-4, 4, -2, 1.5))) > 0.98

    mapper.save(tmp_path / "own.pcd", origin=poses[0])
    assert np.quantile(read_cloud(tmp_path / "own.pcd")[:, 2], 0.1) == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(("roll", "pitch"), [(0, 0), (180, 20), (0, 75)])
def test_the_floor_is_told_from_the_ceiling_and_the_walls(tmp_path, roll, pitch):
    room = scenes.room()
    poses = room.route(0.2 * np.arange(40)) @ rigid(turn(roll, pitch))
    origin = mapper_of(poses, room.solids, ROOM_LIDAR).save(tmp_path / "map.pcd")
    assert tilt(origin, poses[0]) < 1
    assert np.array_equal(origin, np.eye(4)) == (roll == pitch == 0)


def test_gravity_tells_where_no_floor_is_seen(tmp_path):
    room, mapper, mount = scenes.room(), Mapper(), rigid(turn(160))

    def path(times):
        return room.route(times + 0.2 * np.sin(2 * times)) @ mount

    stamps = np.arange(-0.1, 3.2, 0.005)
    samples = zip(
        stamps, *Proprioception().imu(path, stamps, np.random.default_rng(0)), strict=True
    )
    for sample in samples:
        mapper.add_imu(*sample)
    for scan in (scans := sweeps_along(room, path, 30, ROOM_LIDAR)):
        is_high = transform_points(scan.pose, scan.points)[:, 2] > 0.3
        mapper.add(scan.points[is_high], scan.stamp, scan.times[is_high])
    with pytest.warns(UserWarning, match="has not seen the floor"):
        assert tilt(mapper.save(tmp_path / "map.yaml"), scans[0].pose) < 2
    assert "up by gravity" in (tmp_path / "map.yaml").read_text()


def test_a_camera_that_sees_no_floor_gives_a_grid_that_is_said_to_be_unfit(tmp_path):
    mapper, room = Mapper(), scenes.room()
    for number in range(12):
        pose = rigid(turn(pitch=-12), (0.05 * number, 0, 1))
        points = Lidar(48, 720, (-12.0, 12.0)).scan(room, pose, number)
        mapper.add(points[points[:, 0] > 1.2 * abs(points[:, 1])] @ OPTICAL[:3, :3], number / 10)
    with pytest.warns(UserWarning, match="not fit to drive on: nothing tells which way is up"):
        mapper.save(tmp_path / "map.yaml")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_array_equal(mapper.save(tmp_path / "map.pcd"), np.eye(4))


def test_the_base_and_the_accelerometer_count_unless_the_ground_contradicts_them():
    mapper = Mapper()
    for scan in drive(scenes.room(), 8, ROOM_LIDAR):
        mapper.add(scan.points, scan.stamp)
    found = mapper._builder.finish()
    for degrees, source in (1, "the base's frame"), (8, "the ground and the path"):
        up = find_up(found.frames, found.key_poses, turn(pitch=degrees)[2], None)
        assert up.source == source and tilt(up.turn, np.eye(4)) < 1
    assert find_up(found.frames, found.key_poses, None, turn(pitch=8)[2]).source == "gravity"
    without_gravity = find_up(found.frames, found.key_poses, None, turn(pitch=88)[2])
    assert tilt(without_gravity.turn, np.eye(4)) < 1
