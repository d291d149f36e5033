"""Which way is up by the scans alone: the normal of the plane along which the sensor has moved.

A floor, a ceiling and the walls of a corridor are all planes beside the path. A turn rules out the
walls. Without one, the sensor is taken to be less tilted than lying on its side. The floor is told
from the ceiling by what stands on it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.geometry import Array
from fracgm_ros.mapping.key_frames import KeyFrame

# Scans that are looked at, their points for RANSAC, its trials, and the planes taken from each.
SCANS, POINTS, TRIALS, PLANES = 24, 1200, 300, 6
# Metres by which a point may miss its plane, and more for each metre of range.
TOLERANCE, TOLERANCE_GROWTH = 0.02, 0.004
# Metres from the sensor to a plane at least, and that over its points' range. One ring of a lidar
# spans a plane through it, whatever it meets.
NEAREST, GRAZING = 0.1, 0.03
# The least share of a scan on a plane, and the least share of the scans that show the ground.
LEAST_SHARE, LEAST_SCANS = 0.02, 0.3
# Cosines: between normals of one ground; of the sensor's usual sway about it; and of its greatest
# tilt where no turn confirms it.
PARALLEL, STEADY, TILTED = (math.cos(math.radians(degrees)) for degrees in (5, 25, 60))
# The path spreads less than this share as far across the ground as along it.
FLAT_PATH = 0.5
# Metres above a plane: itself, where furniture adds to the walls, and where little else is.
ON, LOW, HIGH = (-0.1, 0.1), (0.2, 0.7), (1.5, 2.0)
# Metres: the squares in which what stands there is counted.
SQUARE = 0.2
# Factors between a floor and a ceiling that show a sensor to be upside down; and the squares that
# mean nothing.
FAR_MORE, NEARLY_ALL, FEW = 2.0, 6.0, 5
# The least length of a camera's mean ray. If that lies along z, the frame is optical: y is down.
NARROW = 0.75


class _Level(NamedTuple):
    """Planes that are parallel in the map: their `normal`, and by the number of each scan that
    shows one, the sensor's height over the largest."""

    normal: Array
    heights: dict[int, float]


def ground_normal(
    frames: Sequence[KeyFrame], poses: Array, near: Array | None = None
) -> Array | None:
    """Return the (3,) unit normal of the ground under 3D scans at (N, 4, 4) poses, if they show it.

    With a unit vector that it lies `near`, the ground is the largest plane that faces that way.
    """
    chosen = even_sample(np.arange(len(frames)), SCANS)
    clouds = [np.einsum("ij,nj->ni", poses[n, :3, :3], frames[n].points) for n in chosen]
    rng = np.random.default_rng(0)
    planes = [(n, *plane) for n, cloud in enumerate(clouds) for plane in _planes(cloud, rng)]
    levels = [
        each for each in _levels(np.reshape(planes, (-1, 6)), len(clouds)) if _follows(each, poses)
    ]
    if near is not None:
        return next((each.normal for each in levels if each.normal @ near > TILTED), None)
    rays = frames[-1].points / np.linalg.norm(frames[-1].points, axis=1, keepdims=True)
    usual = poses[:, :3, :3].mean(axis=0) @ (
        (0, -1, 0) if rays[:, 2].mean() > NARROW else (0, 0, 1)
    )
    has_turned = np.linalg.svd(poses[:, :3, :3].mean(axis=0))[1][1] < STEADY
    levels = [each for each in levels if has_turned or abs(each.normal @ usual) > TILTED]
    if not levels:
        return None
    axis = levels[0].normal * math.copysign(1.0, levels[0].normal @ usual)
    upright, inverted = (
        next((each for each in levels if sign * each.normal @ axis > STEADY), None)
        for sign in (1, -1)
    )
    is_narrow = np.linalg.norm(rays.mean(axis=0)) > NARROW
    places = poses[chosen, :3, 3]
    if inverted and (has_turned or not is_narrow) and _is_floor(inverted, upright, clouds, places):
        return inverted.normal
    return upright.normal if upright else None


def _planes(cloud: Array, rng: np.random.Generator) -> list[tuple[float, ...]]:
    """Return the largest planes: each one's normal toward the origin, distance, and share."""
    points, planes = even_sample(cloud, POINTS), list[tuple[float, ...]]()
    total = len(points)
    for _ in range(PLANES):
        if len(points) <= max(LEAST_SHARE * total, 3):
            break
        bounds = TOLERANCE + TOLERANCE_GROWTH * np.linalg.norm(points, axis=1)
        a, b, c = points[rng.integers(len(points), size=(3, TRIALS))]
        normals = np.cross(b - a, c - a)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        offsets = np.einsum("ni,ni->n", normals, a)
        is_on = np.abs(np.einsum("hi,ni->hn", normals, points) - offsets[:, None]) < bounds
        is_on = is_on[(is_on.sum(axis=1) * (np.abs(offsets) > NEAREST)).argmax()]
        for _ in range(2):
            middle = points[is_on].mean(axis=0)
            normal = np.linalg.svd(points[is_on] - middle, full_matrices=False)[2][-1]
            is_on = np.abs((points - middle) @ normal) < bounds
            if is_on.sum() < max(LEAST_SHARE * total, 3):
                return planes
        distance = -float(middle @ normal)
        if abs(distance) > max(NEAREST, GRAZING * np.median(np.linalg.norm(points[is_on], axis=1))):
            normal *= math.copysign(1.0, distance)
            planes.append((*normal, abs(distance), is_on.sum() / total))
        points = points[~is_on]
    return planes


def _levels(planes: Array, scans: int) -> list[_Level]:
    """Group (P, 6) planes, each after its scan's number, by their normals; largest first."""
    levels = []
    while len(planes):
        is_parallel = np.einsum("ai,bi->ab", planes[:, 1:4], planes[:, 1:4]) > PARALLEL
        is_own = is_parallel[(is_parallel * planes[:, 5]).sum(axis=1).argmax()]
        own, planes = planes[is_own], planes[~is_own]
        if len(np.unique(own[:, 0])) >= LEAST_SCANS * scans:
            normal = np.median(own[:, 1:4], axis=0)
            heights = {int(plane[0]): float(plane[4]) for plane in own[np.argsort(own[:, 5])]}
            levels.append(_Level(normal / np.linalg.norm(normal), heights))
    return levels


def _follows(level: _Level, poses: Array) -> bool:
    """Return whether the sensor has moved along a level, and kept its tilt to it."""
    offsets = poses[:, :3, 3] - poses[:, :3, 3].mean(axis=0)
    across, spread = np.std(offsets @ level.normal), math.sqrt((offsets**2).sum(axis=1).mean())
    is_steady = np.linalg.norm(level.normal @ poses[:, :3, :3].mean(axis=0)) > STEADY
    return bool(is_steady and across < FLAT_PATH * spread + NEAREST)


def _is_floor(level: _Level, other: _Level | None, clouds: list[Array], places: Array) -> bool:
    """Return whether the level above the sensor's own top is the floor, and not the `other`.

    Ceilings have beams and lamps, so that must be clear. Either far more crowds it than it does the
    other; or more does, and nearly all that ends in the air stands on it. Without another, it is
    enough that the scans reach farther the other way than to any floor.
    """
    axes = np.linalg.svd(level.normal[None])[2][1:]

    def squares(of: _Level, band: tuple[float, float], reach: int = 0) -> set[complex]:
        heights = np.concatenate([clouds[n] @ of.normal + h for n, h in of.heights.items()])
        points = np.vstack([clouds[n] + places[n] for n in of.heights])
        own = np.floor(points[(band[0] < heights) & (heights < band[1])] @ axes.T / SQUARE)
        around = np.arange(-reach, reach + 1)
        return set(np.add.outer(np.unique(own @ (1, 1j)), np.add.outer(around, 1j * around)).flat)

    def crowding(of: _Level) -> float:
        return (len(squares(of, LOW)) + 1) / (len(squares(of, HIGH)) + 1)

    def standing(on: _Level, under: _Level) -> int:
        return len(squares(on, LOW) & squares(under, ON, 1) - squares(under, LOW, 1))

    if other is None:
        beyond = np.quantile(np.concatenate(clouds) @ level.normal, 0.99)
        return crowding(level) > (1.0 if beyond > HIGH[1] else FAR_MORE)
    own, others = crowding(level), crowding(other)
    is_furnished = standing(level, other) > NEARLY_ALL * (standing(other, level) + FEW)
    return own > FAR_MORE * max(others, 1.0) or (own > others and is_furnished)
