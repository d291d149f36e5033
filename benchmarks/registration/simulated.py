"""Made-up clouds with exact truth: shapes that leave directions free, and noisy scans."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros import register
from fracgm_ros.geometry import Array, invert, rigid, transform_points
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import corridor, room, street

SHAPES = ("plane", "corridor", "lidar corridor", "cylinder", "sphere")
SCENES = ("street", "room", "hills")
# The 95 % point of chi-squared with six degrees of freedom.
ELLIPSOID_95 = 12.592


def shape(name: str, seed: int, noise: float = 0.01, count: int = 12_000) -> Array:
    """Return one of `SHAPES`, a "box" or "hills", a few metres large and seen from the origin."""
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(-1, 1, (2, count))
    if name == "lidar corridor":
        return Lidar(noise=noise).scan(corridor(), rigid(None, (seed, 0, 1)), seed)
    if name == "plane":
        points = np.column_stack([5 * u, 5 * v, np.full(count, -1.5)])
    elif name == "hills":
        height = 0.5 * np.sin(9 * u * v + u) + 0.3 * np.cos(6 * v + 4 * u * u + u)
        points = np.column_stack([3 * u, 3 * v, height - 3])
    elif name == "cylinder":
        points = np.column_stack([2 * np.cos(np.pi * u), 2 * np.sin(np.pi * u), 4 * v])
    elif name == "sphere":
        points = rng.normal(size=(count, 3))
        points *= 3 / np.linalg.norm(points, axis=1, keepdims=True)
    else:
        points = rng.uniform(-1, 1, (count, 3))
        wall = rng.integers({"corridor": 1, "box": 0}[name], 3, count)
        points[np.arange(count), wall] = rng.choice([-1, 1], count)
        points *= (6, 2, 1.5)
    return points + rng.normal(0, noise, points.shape)


def noisy_pair(scene: str, seed: int) -> tuple[Array, Array, Array]:
    """Return a source, a target and their ``T_target_source``, with 5 to 30 mm of noise."""
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.005, 0.03)
    if scene == "hills":
        truth = rigid(
            Rotation.from_rotvec(rng.normal(0, 0.3, 3)).as_matrix(), rng.normal(0, 0.4, 3)
        )
        source, target = (shape(scene, 2 * seed + side, noise) for side in (0, 1))
        return transform_points(invert(truth), source), target, truth
    world, step = (street(40, seed), 6.0) if scene == "street" else (room(seed), 2.0)
    poses = world.route(rng.uniform(0, 20) + np.array([step * rng.uniform(0.3, 1), 0]))
    source, target = (Lidar(noise=noise).scan(world, poses[i], 2 * seed + i) for i in (0, 1))
    return source, target, invert(poses[1]) @ poses[0]


def mahalanobis(scene: str, seed: int) -> float:
    """Return the squared distance from the result to the truth, by the result's covariance."""
    source, target, truth = noisy_pair(scene, seed)
    result = register(source, target)
    turn = Rotation.from_matrix(result.transform[:3, :3] @ truth[:3, :3].T).as_rotvec()
    error = np.concatenate([result.transform[:3, 3] - truth[:3, 3], turn])
    return float(error @ np.linalg.solve(result.covariance, error))
