"""Exact intersections of fans of rays with a scene's solids."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array
from fracgm_ros.simulation.scenes import Solid

# The axes along which each unit shape is round; along the others it is flat, from -1 to 1.
_ROUND_AXES = {"box": 0, "cylinder": 2, "ellipsoid": 3}


def cast_fans(solids: Sequence[Solid], fans: Array, elevations: Array, max_range: float) -> Array:
    """Return the (C, B) distance to the first solid along each ray; infinite if none is in range.

    Args:
        fans: (C, 4, 4) ``T_world_fan``. A fan's rays lie in its x-z plane, on the side of +x.
        elevations: (B,) angles (rad) of a fan's rays above its x axis.
    """
    origins, forward, sideways, up = (fans[:, :3, column] for column in (3, 0, 1, 2))
    centres = np.array([solid.centre for solid in solids], float)
    halves = np.array([solid.half for solid in solids], float)
    rotations = Rotation.from_euler("ZX", [(s.yaw, s.roll) for s in solids]).as_matrix()
    reach = max_range + np.linalg.norm(halves, axis=1) + np.ptp(origins, axis=0).sum()
    cosines, sines = np.cos(elevations), np.sin(elevations)

    ranges = np.full((len(fans), len(elevations)), np.inf)
    for index in np.flatnonzero(np.linalg.norm(centres - origins[0], axis=1) < reach).tolist():
        rotation, half = rotations[index], halves[index]
        # In the solid's own frame. Only fans whose half plane cuts its bounding box can hit it.
        start, ahead, normal = (v @ rotation for v in (origins - centres[index], forward, sideways))
        cuts = np.abs(np.sum(start * normal, axis=1)) <= np.abs(normal) @ half
        near = np.flatnonzero(cuts & (np.sum(start * ahead, axis=1) <= np.abs(ahead) @ half))
        directions = (ahead[near] / half).T[..., None] * cosines
        directions += (up[near] @ rotation / half).T[..., None] * sines
        hits = _hit_unit_shape(solids[index].shape, (start[near] / half).T[..., None], directions)
        ranges[near] = np.minimum(ranges[near], hits)
    ranges[ranges > max_range] = np.inf
    return ranges


def _hit_unit_shape(shape: str, start: Array, direction: Array) -> Array:
    """Return the least t > 0 at which ``start + t direction`` enters the shape; axis 0 is x, y, z.

    The shape is an intersection of slabs |p_k| <= 1 and a ball sum(p_k^2) <= 1 over its round
    axes. A ray is inside each for one interval of t, and inside the shape where all overlap.
    """
    round_axes = _ROUND_AXES[shape]
    enter, leave = np.full(direction.shape[1:], -np.inf), np.full(direction.shape[1:], np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        if round_axes:
            s, d = start[:round_axes], direction[:round_axes]
            a, b, c = np.sum(d * d, axis=0), np.sum(s * d, axis=0), np.sum(s * s, axis=0) - 1
            root = np.sqrt(b * b - a * c)  # NaN for a miss, which fails the comparisons below.
            enter, leave = (-b - root) / a, (-b + root) / a
        for axis in range(round_axes, 3):
            low, high = (-1 - start[axis]) / direction[axis], (1 - start[axis]) / direction[axis]
            enter = np.maximum(enter, np.minimum(low, high))
            leave = np.minimum(leave, np.maximum(low, high))
        return np.where((enter > 0) & (enter <= leave), enter, np.inf)
