import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import transform_points
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import corridor, room, street

EXACT = Lidar(beams=12, columns=90, noise=0.0)


def depth(scene, points):
    """Return each point's least norm in any solid's unit shape: 1 on a surface, less inside."""
    norms = []
    for solid in scene.solids:
        rotation = Rotation.from_euler("ZX", [solid.yaw, solid.roll]).as_matrix()
        x, y, z = np.abs((points - solid.centre) @ rotation / solid.half).T
        norms.append(
            {
                "box": np.maximum(np.maximum(x, y), z),
                "cylinder": np.maximum(np.hypot(x, y), z),
                "ellipsoid": np.sqrt(x**2 + y**2 + z**2),
            }[solid.shape]
        )
    return np.min(norms, axis=0)


@pytest.mark.parametrize("scene", [street(20), room(), corridor()], ids=["street", "room", "hall"])
def test_points_lie_on_the_first_surface_that_their_ray_meets(scene):
    *_, scan = drive(scene, 3, EXACT)
    assert len(scan.points) > 700
    np.testing.assert_allclose(depth(scene, transform_points(scan.pose, scan.points)), 1, atol=1e-9)
    for share in np.linspace(0.05, 0.98, 12):
        assert depth(scene, transform_points(scan.pose, share * scan.points)).min() > 1


def test_a_distorted_point_is_exact_at_its_own_time():
    scene = street(20)
    *_, scan = drive(scene, 2, EXACT, distort=True)
    poses = scene.route(scene.speed * (scan.stamp + scan.times))
    world = np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points) + poses[:, :3, 3]
    np.testing.assert_allclose(depth(scene, world), 1, atol=1e-9)
    assert np.abs(depth(scene, transform_points(scan.pose, scan.points)) - 1).max() > 0.1


def test_noise_is_seeded_and_of_the_stated_size():
    scene = room()
    pose, noisy = scene.route(np.zeros(1))[0], Lidar(beams=12, columns=90, noise=0.05)
    exact, first, again = EXACT.scan(scene, pose), noisy.scan(scene, pose), noisy.scan(scene, pose)
    np.testing.assert_array_equal(first, again)
    errors = np.linalg.norm(first, axis=1) - np.linalg.norm(exact, axis=1)
    assert errors.std() == pytest.approx(0.05, rel=0.1)
