"""Simulated pairs of many sensors: easy and hard ones, look-alikes, and stale maps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.geometry import Array, invert, rigid, transform_points
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import Scene, Solid, room, street

KINDS = ("moved", "standing", "two lidars", "another place", "stale map", "aerial")
# Degrees and metres within which an answer is right.
LIMITS = 3.0, 0.3


def made_up_pair(kind: str, seed: int) -> tuple[Array, Array, Array | None]:
    """Return a source, a target and their ``T_target_source``, or None if nothing is right."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    outdoors = rng.random() < 0.6 or kind == "aerial"
    scene, other = (street(60, s) if outdoors else room(s) for s in (seed, seed + 10_000))
    beams = int(rng.choice([16, 32, 64]))
    elevations = (-15.0, 15.0) if beams == 16 else (-22.0, 12.0)
    lidar = Lidar(beams, 1024, elevations, noise=rng.uniform(0.005, 0.03))
    field_of_view = rng.choice([70, 120]) if kind == "two lidars" else rng.choice([120, 360, 360])
    most_points = 1500 if rng.random() < 0.15 else 1_000_000

    def scan(world: Scene, pose: Array) -> Array:
        points = lidar.scan(world, pose, int(rng.integers(1 << 30)))
        ahead = np.abs(np.degrees(np.arctan2(points[:, 1], points[:, 0]))) <= field_of_view / 2
        return even_sample(points[ahead], most_points)

    start, reach = rng.uniform(0, 20), 20.0 if outdoors else 4.0
    apart = rng.uniform(0.1, 1) * reach if kind in ("moved", "stale map") else 0.0
    here, there = scene.route(start + np.array([apart, 0]))
    if kind == "aerial":
        # One in three surveys is of another street.
        is_elsewhere = rng.random() < 1 / 3
        survey, T_survey_world = _from_the_air(other if is_elsewhere else scene, start, rng)
        return scan(scene, here), survey, None if is_elsewhere else T_survey_world @ here
    if kind == "two lidars":
        here = here @ rigid(_yaw(rng.uniform(0.4, 1.6) * field_of_view), (0, 1.2, 0))
        facing = rigid(_yaw(rng.uniform(0, 360)))
        here, there = there @ facing @ invert(there) @ here, there @ facing
    elif kind == "moved":
        here = here @ rigid(_yaw(rng.normal(0, field_of_view / 4)))
    if kind == "another place":
        # All rooms have the same walls, so the other one is stretched.
        stretch = (1, 1, 1) if outdoors else (rng.uniform(1.1, 1.3), rng.uniform(0.7, 0.9), 1)
        return scan(other, here) * stretch, scan(scene, there), None
    earlier = scene if kind in ("moved", "two lidars") else with_visitors(scene, there, reach, rng)
    if kind != "stale map":
        return scan(scene, here), scan(earlier, there), invert(there) @ here
    poses = scene.route(start + np.linspace(0, 1.2 * reach, 4))
    merged = [transform_points(T, lidar.scan(earlier, T, i)) for i, T in enumerate(poses)]
    return scan(scene, here), np.vstack(merged), here


def _from_the_air(scene: Scene, along: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return roofs and ground as two passes of a drone saw them, and their ``T_survey_world``."""
    lidar = Lidar(100, 500, (-88.0, -rng.uniform(50, 70)), 300.0, noise=rng.uniform(0.02, 0.06))
    height = rng.uniform(40, 100)
    poses = [rigid(None, (along + x, rng.normal(0, 8), height)) for x in (-10, 10)]
    points = np.vstack([transform_points(T, lidar.scan(scene, T, i)) for i, T in enumerate(poses)])
    frame = rigid(_yaw(rng.uniform(0, 360)), rng.normal(size=3) * rng.choice([10, 1000]))
    return transform_points(frame, points), frame


def with_visitors(scene: Scene, pose: Array, reach: float, rng: np.random.Generator) -> Scene:
    """Return the scene with people, or cars, within `reach` of a 4x4 pose."""
    half = (2.0, 0.9, 0.8) if reach > 10 else (0.2, 0.25, 0.9)
    angles, distances = rng.uniform(0, 2 * np.pi, 4), rng.uniform(0.3, 1, 4) * reach
    places = pose[:2, 3] + (distances * [np.cos(angles), np.sin(angles)]).T
    visitors = [Solid("box", (x, y, half[2]), half, rng.uniform(0, np.pi)) for x, y in places]
    return replace(scene, solids=[*scene.solids, *visitors])


def _yaw(degrees: float) -> Array:
    rotation: Array = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    return rotation
