"""Which motions the fitting surfaces hold, and which they leave free."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, rigid, screw, skew
from fracgm_ros.icp.association import POINT, WEIGHT, Fit
from fracgm_ros.validation.scoring import Comparison

# Voxels by which the source is slid to test a direction: well out of the fit's reach.
SLIDE = 3.0
# A direction that keeps this share of its information after the slide is free.
FREE_SHARE = 0.7
# A direction is free whatever a slide shows if fewer patches than this face it, or a smaller
# share of those that fit: its motion then crosses the surfaces at less than 2 degrees.
MIN_FACING, MIN_STIFFNESS = 2.0, 1e-3
# Information per fitting patch that no noise reaches: normals would have to err by 18 degrees.
CLEAR_STIFFNESS = 0.1
# No shape but a plane or a sphere leaves as many directions free.
MAX_FREE = 3


class Freedom(NamedTuple):
    """The six principal motions of a fit, loosest first."""

    motions: Array  # (6, 6): columns (v, w), each moving the fitting patches by 1 on average
    information: Array  # (6,): fitting patches that face each motion
    grip: Array  # (6,): the part of that which is shape, and not noise in the normals
    free: int  # how many of the first motions nothing holds


def find_freedom(
    pair: Comparison, fit: Fit, samples: int, scale: float, free_share: float = FREE_SHARE
) -> Freedom:
    """Return the freedom of the one pose of `fit`, made with `samples` and `scale` on level 0.

    Noisy normals seem to hold every direction a little. But noise holds a pose that was slid
    away just as well, and shape does not: grip is the information that a slide destroys.
    """
    weights, offsets = fit.terms[WEIGHT], fit.terms[POINT] - fit.pivots[0][:, None]
    spread = np.einsum("in,jn->ij", offsets * weights, offsets) / (fit.fitting[0] or 1.0)
    inertia = (np.trace(spread) + pair.voxel_size**2) * np.eye(3) - spread
    to_motion = np.eye(6)
    to_motion[3:, 3:] = np.linalg.inv(np.linalg.cholesky(inertia)).T
    information, motions = np.linalg.eigh(to_motion.T @ fit.information[0] @ to_motion)
    information, motions = np.maximum(information, 0.0), to_motion @ motions

    grip, free, stride = information.copy(), 0, pair.stride(samples)
    while free < MAX_FREE and information[free] <= CLEAR_STIFFNESS * fit.fitting[0]:
        left = _after_slide(pair, fit, motions[:, free], samples, scale)
        grip[free] = max(information[free] - left, 0.0)
        stiff = information[free] > max(MIN_STIFFNESS * fit.fitting[0], MIN_FACING / stride)
        if stiff and left < free_share * information[free]:
            break
        free += 1
    return Freedom(motions, stride * information, stride * grip, free)


def name_free_motions(freedom: Freedom) -> str:
    """Return the free motions in words, such as "translation along x (1.00, 0.00, 0.00)"."""
    motions = freedom.motions[:, : freedom.free]
    # Mix the free motions into those that shift most and those that shift least.
    _, shift, mixes = np.linalg.svd(motions[:3], full_matrices=False)
    motions, shifting = motions @ mixes.T, shift > 0.9
    parts = []
    for name, vectors in (
        ("translation along", motions[:3, shifting]),
        ("rotation about", motions[3:, ~shifting]),
    ):
        if vectors.size:
            parts.append(f"{name} {' and '.join(map(_name_direction, _nearest_axes(vectors)))}")
    return ", and ".join(parts)


def _nearest_axes(vectors: Array) -> list[Array]:
    """Return unit vectors that span the same space as the columns, near coordinate axes."""
    basis = np.linalg.qr(vectors)[0]
    projector, axes = basis @ basis.T, []
    for _ in range(vectors.shape[1]):
        axis = projector[np.argmax(np.diag(projector))]
        axes.append(axis / np.linalg.norm(axis))
        projector = projector - np.outer(axes[-1], axes[-1])
    return sorted(axes, key=np.argmax)


def _name_direction(direction: Array) -> str:
    numbers = "({:.2f}, {:.2f}, {:.2f})".format(*(direction.round(2) + 0.0))
    return f"{'xyz'[np.argmax(direction)]} {numbers}" if direction.max() > 0.9 else numbers


def _after_slide(pair: Comparison, fit: Fit, motion: Array, samples: int, scale: float) -> float:
    """Return the information about `motion` that is left after a slide along it, either way."""
    pivot, step = fit.pivots[0], SLIDE * pair.voxel_size * motion
    from_pivot = rigid(None, -pivot) @ fit.poses[0]
    poses = np.array([rigid(None, pivot) @ screw(side * step) @ from_pivot for side in (1, -1)])
    slid = pair.fit(poses, 0, samples, [scale])
    left = 0.0
    for own_pivot, information in zip(slid.pivots, slid.information, strict=True):
        same = np.concatenate([motion[:3] + skew(motion[3:]) @ (own_pivot - pivot), motion[3:]])
        left += same @ information @ same / 2
    return float(left)
