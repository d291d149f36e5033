import numpy as np
import pytest

from fracgm_ros.cloud.ray_planes import IS_PROVEN, prove_planes
from fracgm_ros.geometry import rigid
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import Scene, Solid, room

POSE = rigid(np.eye(3), (0.5, -1.0, 1.0))


def planes_of(scene, lidar, threads=1):
    points = lidar.scan(scene, POSE)
    means = points[::7].copy()
    return means, prove_planes(points, means, 0.2, threads)


@pytest.mark.parametrize("beams", [16, 64])
def test_the_planes_of_a_bare_room_are_its_walls_and_face_the_sensor(beams):
    bare = Scene(room().solids[:6], None, 0)
    means, planes = planes_of(bare, Lidar(beams, 900, (-15.0, 15.0)))
    proven = planes[:, IS_PROVEN] == 1
    assert proven.mean() > 0.6
    in_room = means[proven] + POSE[:3, 3] - (0, 0, 1.6)
    axis = np.argmax(np.abs(in_room) - (7, 5, 1.6), axis=1)
    truth = -np.eye(3)[axis] * np.sign(in_room)
    assert np.mean((planes[proven, :3] * truth).sum(axis=1) > np.cos(0.2)) > 0.97
    assert not planes[~proven].any()


def test_a_ring_on_the_ground_and_one_on_a_rail_prove_no_plane():
    ground = Solid("box", (0, 0, -0.5), (200, 200, 0.5))
    rails = [Solid("box", (0, y, 0.6), (200, 0.05, 0.1)) for y in (-7, 6)]
    _, planes = planes_of(Scene([ground, *rails], None, 0), Lidar(16, 900, (-15.0, 15.0)))
    normals = planes[planes[:, IS_PROVEN] == 1, :3]
    assert len(normals) > 100
    assert np.mean(np.abs(normals[:, 0]) > 0.2) < 0.01  # Nothing here faces along the rails.


def test_threads_do_not_change_the_planes():
    np.testing.assert_array_equal(*(planes_of(room(), Lidar(), n)[1] for n in (1, 2)))
