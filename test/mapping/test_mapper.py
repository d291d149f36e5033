import io
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from PIL import Image, ImageColor
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from fracgm_ros import Localizer, Mapper, Odometry, read_cloud
from fracgm_ros.geometry import invert, pose_error, rigid, transform_points
from fracgm_ros.io.map_yaml import read_map_yaml
from fracgm_ros.io.occupancy_grid import FREE, OCCUPIED, UNKNOWN
from fracgm_ros.mapping.picture import PATH_COLOUR, picture_of
from fracgm_ros.simulation import buildings, scenes
from fracgm_ros.simulation.lidar import Lidar, drive

SCANNER = Lidar(1, 360, (0.0, 0.0), max_range=8.0, noise=0.02)
LIDAR = Lidar(16, 240, (-25.0, 25.0))


def mapped(scans, mapper=None):
    mapper = mapper or Mapper()
    steps = [mapper.add(scan.points, scan.stamp, scan.times) for scan in scans]
    return mapper, steps


def errors(poses, scans):
    truth = invert(scans[0].pose) @ np.array([scan.pose for scan in scans])
    return np.linalg.norm(np.asarray(poses)[:, :3, 3] - truth[:, :3, 3], axis=1)


def state_at(grid, x, y):
    column, row = ((np.array([x, y]) - grid.origin[:2]) / grid.resolution).astype(int)
    return grid.cells[row, column]


def worst_loop(mapper, scans):
    """Return the number of loops, and the largest error of one."""
    found, truth = mapper._builder.finish(), np.array([scan.pose for scan in scans])
    scan_of = cKDTree(found.poses[:, :3].reshape(-1, 12)).query(
        found.key_poses[:, :3].reshape(-1, 12)
    )[1]
    wrong = [
        pose_error(invert(found.poses[i]) @ found.poses[j], invert(truth[i]) @ truth[j])[1]
        for i, j in scan_of[found.loops]
    ]
    return len(wrong), max(wrong, default=0.0)


@cache
def lap():
    """A lap and a quarter, by a scanner whose ranges are 2% long on one side: odometry drifts."""
    scans = []
    for scan in drive(buildings.offices(), 350, SCANNER, speed=3.0):
        stretch = np.where(scan.points[:, 1:2] > 0, 1.02, 1.0)
        scans.append(replace(scan, points=scan.points * stretch))
    return scans, *mapped(scans)


def test_a_loop_removes_the_drift_of_a_lap():
    scans, mapper, steps = lap()
    odometry = Odometry()
    drift = errors([odometry.add(scan.points, scan.stamp).pose for scan in scans], scans)
    stamps, poses = mapper.trajectory()
    assert stamps.tolist() == [scan.stamp for scan in scans]
    assert np.allclose(poses[0], np.eye(4))
    back = slice(272, 280)
    assert errors(poses, scans)[back].max() < 0.06 < drift[back].min() / 3
    assert pose_error(steps[-1].pose, poses[-1])[1] < 0.15


def test_the_saved_grid_has_three_states_and_localises(tmp_path):
    scans, mapper, _ = lap()
    mapper.save(tmp_path / "map.yaml")
    grid = read_map_yaml(tmp_path / "map.yaml")
    assert [state_at(grid, 2, 0), state_at(grid, 0, 7.5)] == [FREE, UNKNOWN]
    assert 0.01 < np.mean(grid.cells == OCCUPIED) < 0.08
    localizer, poses = Localizer(tmp_path / "map.yaml"), mapper.trajectory()[1]
    localizer.reset(poses[20])
    for scan, pose in zip(scans[20:50], poses[20:], strict=False):
        assert pose_error(localizer.add(scan.points, scan.stamp).estimate, pose)[1] < 0.15


def test_the_picture_shows_the_path_above_the_loops():
    found = lap()[1]._builder.finish()
    pictures = [
        np.array(Image.open(io.BytesIO(picture_of(each))))
        for each in (found, replace(found, loops=found.loops[:0]))
    ]
    paths = [(each == ImageColor.getrgb(PATH_COLOUR)).all(axis=2) for each in pictures]
    assert paths[0].any() and (pictures[0] != pictures[1]).any()
    np.testing.assert_array_equal(*paths)


def test_a_track_that_restarts_is_joined_to_the_map():
    scans = list(drive(buildings.offices(1), 70, SCANNER, speed=2.0))
    again = scans[:60] + scans[45:]
    mapper, steps = mapped(again)
    assert sum(step.restarted for step in steps) == 1
    assert (
        errors(
            mapper.trajectory()[1], [s for s, t in zip(again, steps, strict=True) if t.accepted]
        ).max()
        < 0.15
    )


@pytest.mark.parametrize(
    ("scene", "count", "lidar"),
    [
        (buildings.warehouse(3, 30), 600, replace(SCANNER, noise=0.03)),
        (buildings.storeys(), 340, LIDAR),
    ],
    ids=["aisles", "storeys"],
)
def test_places_that_look_alike_get_no_false_loop(scene, count, lidar):
    """The aisles are so long that the drift's covariance allows one for the other."""
    scans = list(drive(scene, count, lidar, speed=3.0 if lidar is SCANNER else 4.0))
    mapper, steps = mapped(scans)
    scans = [scan for scan, step in zip(scans, steps, strict=True) if step.accepted]
    loops, worst = worst_loop(mapper, scans)
    assert loops > 3
    assert worst < 0.3
    assert errors(mapper.trajectory()[1], scans).max() < 0.5


def test_the_cloud_is_deskewed_and_lacks_what_moved(tmp_path):
    room, mapper, rng = scenes.room(), Mapper(), np.random.default_rng(0)
    first = invert(room.route(np.zeros(1))[0])
    for index in range(40):
        walker = scenes.Solid("cylinder", (-1 + 0.06 * index, 0.3, 0.9), (0.2, 0.2, 0.9))
        scene = replace(room, solids=[*room.solids, walker])
        points, times = LIDAR.sweep(scene, room.route(3 * (index / 10 + LIDAR.column_times())), rng)
        mapper.add(points, index / 10, times)
    mapper.save(tmp_path / "map.pcd", origin=invert(first))
    mapper.save(tmp_path / "map.yaml", origin=invert(first))
    cloud = read_cloud(tmp_path / "map.pcd")
    is_inside = (np.linalg.norm(cloud[:, :2], axis=1) < 1.7) & (np.abs(cloud[:, 2] - 1) < 0.6)
    assert is_inside.sum() < 20
    on_end_walls = cloud[(np.abs(cloud[:, 0]) > 6.8) & (np.abs(cloud[:, 1]) < 4)]
    assert len(on_end_walls) > 1000
    assert np.quantile(np.abs(np.abs(on_end_walls[:, 0]) - 7), 0.95) < 0.06
    grid = read_map_yaml(tmp_path / "map.yaml")
    assert state_at(grid, 0, -1) == FREE
    assert np.abs(grid.occupied_points()[:, :2]).max(axis=0) == pytest.approx((7, 5), abs=0.2)


def test_a_tilted_2d_scanner_is_mapped_in_its_own_frame(tmp_path):
    tilt = rigid(Rotation.from_euler("y", 0.5).as_matrix())
    scans = [
        replace(scan, points=transform_points(tilt.T, scan.points), pose=scan.pose @ tilt)
        for scan in drive(buildings.offices(), 25, SCANNER, speed=2.0)
    ]
    mapper, steps = mapped(scans)
    assert errors(mapper.trajectory()[1], scans).max() < 0.1
    assert errors([step.pose for step in steps], scans).max() < 0.1
    mapper.save(tmp_path / "map.ply")
    assert np.median(cKDTree(read_cloud(tmp_path / "map.ply")).query(scans[0].points)[0]) < 0.05


def test_nothing_is_written_without_a_map_or_in_an_unknown_format(tmp_path):
    mapper = Mapper()
    assert [each.shape for each in mapper.trajectory()] == [(0,), (0, 4, 4)]
    assert not mapper.add(np.zeros((3, 3)), 0.0).accepted
    with pytest.raises(ValueError, match="no scan was accepted"):
        mapper.save(tmp_path / "map.pcd")
    mapped(list(drive(scenes.room(), 1, LIDAR, distort=True)), mapper)
    with pytest.raises(ValueError, match=r"\.yaml for Nav2"):
        mapper.save(tmp_path / "map.doc")
    assert not [*tmp_path.iterdir()]
    mapper.save(tmp_path / "one.pcd")
    assert len(read_cloud(tmp_path / "one.pcd")) > 1000
