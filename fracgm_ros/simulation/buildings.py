"""Buildings to be mapped, with routes that come back, and places that look alike. Metres."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from fracgm_ros.geometry import Array
from fracgm_ros.simulation.scenes import INDOOR_SPEED, ROBOT_HEIGHT, Scene, Solid
from fracgm_ros.solver.motion import planar_poses

# Of a route: the distance between its samples, and that over which a corner is rounded.
ROUTE_STEP, CORNER = 0.02, 0.6
# The distance between two aisles, between two bays of a rack, and between two storeys.
AISLE_PITCH, BAY, STOREY = 4.0, 2.5, 3.2


def offices(seed: int = 0) -> Scene:
    """Return a corridor around a block of 24 by 12 m, with cupboards. A lap is 84 m."""
    rng = np.random.default_rng(seed)
    solids = [*_hall((-15, -9), (15, 9), 3.0), _box((-12, -6, 0), (12, 6, 3))]
    for along, across, axis in (11, 6, 0), (5, 12, 1), (14, 9, 0), (8, 15, 1):
        for side in -1, 1:
            for place in rng.uniform(-along, along, along // 2 + 1):
                centre, half = [place, side * across], [rng.uniform(0.2, 0.7), 0.4]
                order = slice(None, None, -1 if axis else 1)
                solids.append(Solid("box", (*centre[order], 1), (*half[order], 1)))
    lap = [(13.5, -7.5, 0), (13.5, 7.5, 0), (-13.5, 7.5, 0), (-13.5, -7.5, 0)]
    return Scene(solids, _route([(0, -7.5, 0), *lap * 10]), INDOOR_SPEED)


def warehouse(aisles: int = 4, bays: int = 6) -> Scene:
    """Return aisles that are alike in every bay. The route winds through them, and back."""
    length, solids = bays * BAY, []
    for y in (np.arange(aisles + 1) - 0.5) * AISLE_PITCH:
        solids.append(_box((0, y - 0.4, 0), (length, y + 0.4, 3)))
        solids += [
            _box((x - 0.2, y - 0.8, 0), (x + 0.2, y + 0.8, 3)) for x in BAY * np.arange(bays)
        ]
    solids += _hall((-4, -AISLE_PITCH / 2), (length + 4, (aisles - 0.5) * AISLE_PITCH), 4.0)
    ends = -2.0, length + 2.0
    way = [(ends[(n + end) % 2], n * AISLE_PITCH, 0.0) for n in range(aisles) for end in (0, 1)]
    return Scene(solids, _route([*way, (way[-1][0], 0, 0), *way[1:]]), INDOOR_SPEED)


def storeys(count: int = 3) -> Scene:
    """Return storeys that are alike. The route rounds each, and rises in a shaft of 4 by 8 m."""
    solids, way = _hall((-8, -4), (12, 4), count * STOREY), []
    for z in STOREY * np.arange(count):
        solids += [_box((-8, -4, z - 0.3), (8, 4, z)), _box((-3, -0.7, z), (3, 0.7, z + STOREY))]
        for x, y in (-6, 3.7), (1, -3.7), (5, 3.7), (-7.7, -1), (11.7, 1), (10, -3.7):
            solids.append(_box((x - 0.6, y - 0.4, z), (x + 0.6, y + 0.4, z + 1.8)))
        way += [(9.5, 2, z), (-5.5, 2, z), (-5.5, -2, z), (9.5, -2, z)]
    return Scene(solids, _route([*way, *way[:3]]), INDOOR_SPEED)


def _box(low: ArrayLike, high: ArrayLike) -> Solid:
    return Solid("box", np.add(low, high) / 2, np.subtract(high, low) / 2)


def _hall(low: tuple[float, float], high: tuple[float, float], height: float) -> list[Solid]:
    """Return the six slabs around a space on the ground."""
    inner = np.array([(*low, 0.0), (*high, height)])
    outer, slabs = inner + np.array([[-1.0], [1.0]]), []
    for axis in range(3):
        for side in 0, 1:
            corners = outer.copy()
            corners[1 - side, axis] = inner[side, axis]
            slabs.append(_box(*corners))
    return slabs


def _route(corners: ArrayLike) -> Callable[[Array], Array]:
    """Return the route of a level sensor above (N, 3) places on the floor."""
    places = np.add(corners, (0.0, 0.0, ROBOT_HEIGHT))
    reached = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    along = np.arange(0.0, reached[-1], ROUTE_STEP)
    path = np.array([np.interp(along, reached, axis) for axis in places.T])
    path = gaussian_filter1d(path, CORNER / ROUTE_STEP, mode="nearest")
    yaw = np.unwrap(np.arctan2(np.gradient(path[1]), np.gradient(path[0])))
    yaw = gaussian_filter1d(yaw, CORNER / ROUTE_STEP, mode="nearest")

    def route(distance: Array) -> Array:
        x, y, z, heading = (np.interp(distance, along, values) for values in (*path, yaw))
        poses = planar_poses(x, y, heading)
        poses[:, 2, 3] = z
        return poses

    return route
