"""Clouds of a 2D scanner: whether one is, and its surfels, whose normals lie in its plane."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cells import empty_table
from fracgm_ros.cloud.cleaning import SIZE_SAMPLE, even_sample
from fracgm_ros.cloud.neighbours import find_neighbours
from fracgm_ros.cloud.voxel_grid import group_by_cell, weighted_means
from fracgm_ros.geometry import Array, exp, rigid

# Share of its extent within which a 2D scan lies in its plane: rounding, but no sensor's noise.
FLATNESS = 1e-5
# Voxels: the radius of a line's neighbourhood, and the longest gap along a wall that is filled.
LINE_RADIUS, MAX_GAP = 2.5, 12.0
# A neighbourhood is a line if its lesser variance is under this share of the greater.
MAX_WIDTH = 0.25
# Voxels by which a point may miss the line through two neighbours, to be on one wall with them.
MAX_BEND = 0.5
# Cosine of the angle between a wall and the rays, past which they graze it and hit it sparsely.
GRAZING = 0.95
# People who walked by, and the fringe of a wall, have under this share of the hits of the fullest
# voxel within so many voxels.
MIN_HIT_SHARE, SURROUNDINGS = 0.1, 16


def lies_in_xy_plane(points: Array) -> bool:
    """Return whether (N, 3) points, which may hold invalid ones, have z = 0."""
    if not (even_sample(points[:, 2], SIZE_SAMPLE).any() or points[:, 2].any()):
        return bool(points[np.isfinite(points[:, 0] + points[:, 1])].any())
    for rows in (even_sample(points, SIZE_SAMPLE), points):
        finite = rows[np.isfinite(rows).all(axis=1)]
        # The extent, not the distance from the origin: a map may lie in UTM coordinates.
        if finite[:, 2].any() and np.abs(finite[:, 2]).max() > FLATNESS * _extent(finite):
            return False
    return bool(finite.any())


def _extent(points: Array) -> float:
    """Return the width of most of the points, which one stray point does not change."""
    valid = even_sample(points[points.any(axis=1), :2], SIZE_SAMPLE)
    ordered, tenth = np.sort(valid, axis=0), len(valid) // 10
    return float((ordered[-1 - tenth] - ordered[tenth]).max())


def levelling(points: Array) -> Array | None:
    """Return the 4x4 rotation that lays a tilted plane through the origin on x-y, or None."""
    sample = even_sample(points, SIZE_SAMPLE)
    sample = sample[(np.abs(sample) < 1e15).all(axis=1)]
    if len(sample) < 3 or not sample[:, 2].any():
        return None
    _, extents, axes = np.linalg.svd(sample, full_matrices=False)
    # A small, far cloud is thin as seen from the origin too, but not by its own measure.
    width = np.linalg.svd(sample - sample.mean(axis=0), compute_uv=False)[1]
    if extents[2] >= FLATNESS * width:
        return None
    normal = axes[2] * np.sign(axes[2, np.argmax(np.abs(axes[2]) * (1, 1, 1e3))])
    axis = np.cross(normal, (0, 0, 1))
    sine = np.linalg.norm(axis)
    if sine < FLATNESS:
        return None
    return rigid(exp(np.r_[0, 0, 0, axis / sine * np.arctan2(sine, normal[2])])[:3, :3])


def filled(points: Array, origin: Array, voxel_size: float) -> Array:
    """Return the points and more between them, where three in a row lie on a far, sparse wall."""
    rays = points - origin
    ordered = points[np.argsort(np.arctan2(rays[:, 1], rays[:, 0]))]
    steps = np.diff(ordered, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    areas = np.abs(steps[:-1, 0] * steps[1:, 1] - steps[:-1, 1] * steps[1:, 0])
    shorter, longer = np.minimum(lengths[:-1], lengths[1:]), np.maximum(lengths[:-1], lengths[1:])
    goes_on = np.einsum("ni,ni->n", steps[:-1], steps[1:]) > 0
    is_straight = goes_on & (areas < MAX_BEND * voxel_size * shorter) & (longer < 2 * shorter)
    on_wall = np.append(is_straight, False) | np.insert(is_straight, 0, False)
    counts = (lengths // voxel_size * (on_wall & (lengths < MAX_GAP * voxel_size))).astype(np.int64)
    gap = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(gap)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    return np.vstack([points, ordered[gap] + steps[gap] * (place / (counts[gap] + 1))[:, None]])


def lasting_voxels(points: Array, voxel_size: float, hits: Array | None = None) -> Array:
    """Return a merged map's voxel means, less those that were hit far less than others around."""
    means, hits = weighted_means(points, np.ones(len(points)) if hits is None else hits, voxel_size)
    most = np.zeros(len(means))
    for shift in 0.0, SURROUNDINGS / 2 * voxel_size:
        per_length = 1 / (SURROUNDINGS * voxel_size)
        block, sums = group_by_cell(means + shift, per_length, 0.0, *empty_table(len(means)))
        highest = np.zeros(len(sums))
        np.maximum.at(highest, block, hits)
        most = np.maximum(most, highest[block])
    lasting: Array = means[hits >= MIN_HIT_SHARE * most]
    return lasting


def fit_lines(voxels: Array, voxel_size: float, origin: Array | None) -> tuple[Array, Array]:
    """Return a (N, 6) surfel for each voxel, and whether it lies on a line.

    One that does not, such as a chair's leg, faces `origin`, unless it is on a far wall. A map has
    no `origin`: there, it faces (0, 0).
    """
    _, points, starts, partners = find_neighbours(voxels, LINE_RADIUS * voxel_size)
    firsts = np.repeat(np.arange(len(points)), np.diff(starts))
    ends = np.concatenate([firsts, partners.astype(np.int64)])
    offsets = points[partners, :2] - points[firsts, :2]
    x, y = np.concatenate([offsets, -offsets]).T
    count = np.bincount(ends, minlength=len(points)) + 1
    mx, my, xx, yy, xy = (
        np.bincount(ends, v, len(points)) / count for v in (x, y, x * x, y * y, x * y)
    )
    xx, yy, xy = xx - mx * mx, yy - my * my, xy - mx * my
    spread = np.hypot(xx - yy, 2 * xy)
    is_line = (count >= 3) & (xx + yy - spread < MAX_WIDTH * (xx + yy + spread))
    across = np.arctan2(2 * xy, xx - yy) / 2 + np.pi / 2
    if origin is None:
        facing = np.arctan2(points[:, 1], points[:, 0])
    else:
        facing = _facing(points - origin, voxel_size)
    angles = np.where(is_line, across, facing)
    zeros = np.zeros(len(points))
    return np.column_stack([points[:, :2], zeros, np.cos(angles), np.sin(angles), zeros]), is_line


def _facing(rays: Array, voxel_size: float) -> Array:
    """Return the angle of each point's normal: along its ray, or across a wall that rays graze.

    Sparse hits on such a wall keep their place in the scanner's frame. With normals along their
    rays, they would constrain the pose to "did not move".
    """
    angles: Array = np.arctan2(rays[:, 1], rays[:, 0])
    order = np.argsort(angles)
    before, middle, after = (rays[np.roll(order, shift), :2] @ (1, 1j) for shift in (1, 0, -1))
    chords = after - before
    lengths = np.maximum(np.abs(chords), voxel_size)
    # The points are complex numbers, rotated so that each chord lies along the real axis.
    offsets, seen = ((each * chords.conj()) / lengths for each in (middle - before, middle))
    is_between = (offsets.real > 0) & (offsets.real < lengths)
    is_straight = is_between & (np.abs(offsets.imag) < MAX_BEND * voxel_size)
    (walls,) = np.nonzero(is_straight & (np.abs(seen.real) > GRAZING * np.abs(middle)))
    for shift in (1, -1, 0):
        angles[np.roll(order, shift)[walls]] = np.angle(1j * chords[walls])
    return angles
