"""Worlds of boxes, cylinders and ellipsoids to simulate scans in. Metres; z is up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array

# The street winds along x: y = BEND * sin(2 pi x / BEND_PERIOD), so it turns by up to 32 degrees.
BEND, BEND_PERIOD = 12.0, 120.0
# The street is built plot by plot, and goes on for a lidar's range beyond both ends of the drive.
PLOT_LENGTH, STREET_MARGIN = 12.0, 96.0
# The sensor's height on a car's roof, and on an indoor robot.
ROOF_HEIGHT, ROBOT_HEIGHT = 1.8, 1.0
# Metres a second: a car in town, and an indoor robot.
STREET_SPEED, INDOOR_SPEED = 8.0, 1.0
# Radius of the circle that the robot drives in the room; furniture stays clear of it.
ROOM_LOOP = 2.0


@dataclass(frozen=True, eq=False)
class Solid:
    """A "box", "cylinder" or "ellipsoid": the unit shape, scaled by `half` and turned."""

    shape: str
    centre: ArrayLike
    half: ArrayLike
    yaw: float = 0.0  # rad
    roll: float = 0.0  # rad


@dataclass(frozen=True, eq=False)
class Scene:
    """Solids, and a way through them.

    Attributes:
        route: maps (N,) distances along the way to (N, 4, 4) ``T_world_sensor``.
        speed: a usual speed on that way, in m/s.
    """

    solids: list[Solid]
    route: Callable[[Array], Array]
    speed: float


def street(length: float = 300.0, seed: int = 0) -> Scene:
    """Return a winding street with houses, cars, trees and lamps, for a drive of `length`."""
    solids = [Solid("box", (length / 2, 0, -1), (length / 2 + 1e3, 1e3, 1))]
    for plot, x in enumerate(np.arange(-STREET_MARGIN, length + STREET_MARGIN, PLOT_LENGTH)):
        rng = np.random.default_rng([seed, plot])
        for side in (-1, 1):
            solids += _plot(rng, float(x), side)

    def route(x: Array) -> Array:
        y, heading = _centre_line(x)
        # The body sways by about a degree and a few centimetres.
        height = ROOF_HEIGHT + 0.03 * np.sin(x / 3.1)
        return _poses(x, y, height, heading, 0.012 * np.sin(x / 4.3), 0.015 * np.sin(x / 5.9))

    return Scene(solids, route, speed=STREET_SPEED)


def room(seed: int = 0) -> Scene:
    """Return a furnished room of 14 by 10 by 3.2 m, with a circular route."""
    rng = np.random.default_rng(seed)
    solids = _walls(half_length=7.0, half_width=5.0, height=3.2)
    for angle in np.linspace(0, 2 * np.pi, 30, endpoint=False) + rng.uniform(0, 0.15, 30):
        x, y = rng.uniform(3.6, 6.3) * np.cos(angle), rng.uniform(3.6, 4.4) * np.sin(angle)
        half = (rng.uniform(0.15, 0.6), rng.uniform(0.15, 0.5), rng.uniform(0.25, 1.1))
        shape = ("box", "box", "cylinder", "ellipsoid")[rng.integers(4)]
        solids.append(Solid(shape, (x, y, half[2]), half, yaw=rng.uniform(0, np.pi)))

    def route(distance: Array) -> Array:
        angle = distance / ROOM_LOOP
        x, y = ROOM_LOOP * np.sin(angle), -ROOM_LOOP * np.cos(angle)
        return _poses(x, y, ROBOT_HEIGHT, angle)

    return Scene(solids, route, speed=INDOOR_SPEED)


def corridor() -> Scene:
    """Return a bare corridor along x, 3 m wide and high, whose ends no lidar sees."""
    solids = _walls(half_length=1e5, half_width=1.5, height=3.0)
    return Scene(solids, lambda x: _poses(x, 0.0, ROBOT_HEIGHT, 0.0), speed=INDOOR_SPEED)


def _centre_line(x: Array | float) -> tuple[Array, Array]:
    """Return y and the heading (rad) of the street at x."""
    wavenumber = 2 * np.pi / BEND_PERIOD
    return BEND * np.sin(wavenumber * x), np.arctan(BEND * wavenumber * np.cos(wavenumber * x))


def _plot(rng: np.random.Generator, start: float, side: int) -> list[Solid]:
    """Return what stands on one side of the street, on the plot that begins at x = `start`."""
    solids, between = [], rng.uniform

    def add(shape: str, x: float, out: float, z: float, half: ArrayLike, roll: float = 0) -> None:
        y, heading = map(float, _centre_line(x))
        centre = (x - side * out * np.sin(heading), y + side * out * np.cos(heading), z)
        solids.append(Solid(shape, centre, half, heading + between(-0.12, 0.12), roll))

    if rng.random() < 0.85:  # A house with a gable and a porch.
        x, front = start + between(4, 8), between(9, 14)
        wide, deep, high = between(2.5, 5), between(3, 5), between(1.5, 4)
        add("box", x, front + deep, high, (wide, deep, high))
        add("box", x, front + deep, 2 * high, (wide, 0.7 * deep, 0.7 * deep), roll=np.pi / 4)
        add("box", x + between(-2, 2), front, 1.2, (between(0.6, 1.5), between(0.6, 1.5), 1.2))
    if rng.random() < 0.6:  # A parked car.
        x, out = start + between(2, 10), between(3.6, 4.4)
        add("box", x, out, 0.6, (between(1.9, 2.4), 0.9, 0.35))
        add("ellipsoid", x - 0.2, out, 1.0, (1.5, 0.85, between(0.5, 0.8)))
    if rng.random() < 0.7:  # A tree.
        x, out, crown, trunk = start + between(0, 12), between(6, 9), between(1, 2.2), between(2, 3)
        add("cylinder", x, out, trunk, (0.25, 0.25, trunk))
        add("ellipsoid", x, out, trunk + crown, (crown, crown, between(0.9, 1.3) * crown))
    if rng.random() < 0.5:  # A lamp post.
        add("cylinder", start + between(0, 12), between(5.3, 5.8), 3.0, (0.1, 0.1, 3.0))
    for shape in ("box", "ellipsoid"):  # A wall or a bin, and a bush.
        half = (between(0.4, 2.0), between(0.3, 0.8), between(0.5, 1.3))
        add(shape, start + between(0, 12), between(6, 9), 0.3, half)
    return solids


def _walls(half_length: float, half_width: float, height: float) -> list[Solid]:
    """Return six slabs, 1 m thick, around a space whose floor is at z = 0."""
    middle, half = np.array([0, 0, height / 2]), np.array([half_length, half_width, height / 2])
    return [
        Solid("box", middle + sign * axis * (half + 0.5), np.where(axis, 0.5, half + 1))
        for axis in np.eye(3)
        for sign in (-1, 1)
    ]


def _poses(
    x: Array, y: ArrayLike, z: ArrayLike, yaw: ArrayLike, pitch: ArrayLike = 0, roll: ArrayLike = 0
) -> Array:
    values = np.column_stack(np.broadcast_arrays(x, y, z, yaw, pitch, roll))
    poses = np.tile(np.eye(4), (len(values), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("ZYX", values[:, 3:]).as_matrix()
    poses[:, :3, 3] = values[:, :3]
    return poses
