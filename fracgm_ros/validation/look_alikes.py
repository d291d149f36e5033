"""Poses that may fit as well as a given one: slid along a repeat, or rotated by a symmetry."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.geometry import Array, exp, rigid, transform_points
from fracgm_ros.icp.association import POINT
from fracgm_ros.icp.pair import DISTINCT_POSES, INLIER_SCALE, CloudPair
from fracgm_ros.solver.point_to_plane import WEIGHT
from fracgm_ros.validation.scoring import FINE

# A surfel faces an axis if the cosine between them is at least this.
MIN_FACING_COSINE = 0.7
# Slides tried along the least constrained axis, and along the next.
SLIDES = (5, 2)
# Most bins of a profile along an axis. They are a voxel wide, or wider in a very large cloud.
MAX_BINS = 2000


def look_alikes(pair: CloudPair, pose: Array) -> Array:
    """Return (H, 4, 4) rough poses that a scene with repeats or symmetries would also fit.

    The axes are the principal directions of the inliers' normals. Man-made scenes look the same
    after half a turn about any of them, and often after a quarter turn about the one that most
    surfaces face.
    """
    fit = pair.align_coarsely(pose[None], 0, FINE.num_samples, [INLIER_SCALE])
    count = 2 if pair.motion == "planar" else 3
    axes = np.linalg.eigh(fit.hessians[0, :count, :count])[1].T @ np.eye(3)[:count]
    motions = [
        rigid(None, offset * axis)
        for axis, slides in zip(axes, SLIDES, strict=False)
        for offset in _repeats(pair, pose, axis)[:slides]
    ]
    half_turns = axes if pair.motion == "6dof" else np.eye(3)[2:]
    turns = [*(math.pi * half_turns), math.pi / 2 * half_turns[-1], -math.pi / 2 * half_turns[-1]]
    for turn in turns:
        # Surfaces that face the axis do not say where it lies.
        across = 1 - np.einsum("i,in->n", turn, fit.table[:3]) ** 2 / (turn @ turn)
        weights = fit.table[WEIGHT] * across
        pivot = np.einsum("in,n->i", fit.table[POINT], weights) / (weights.sum() or 1.0)
        motions.append(exp(np.concatenate([np.cross(pivot, turn), turn])))
    poses: Array = np.array(motions) @ pose
    return poses


def _repeats(pair: CloudPair, pose: Array, axis: Array) -> Array:
    """Return slides along a unit `axis` that bring surfaces which face it together, best first."""
    stride = pair.stride(FINE.num_samples)
    source, target = pair.source.every(stride), pair.target.every(stride)
    turned = pose[:3, :3].T @ axis
    source = source[np.abs(np.einsum("ni,i->n", source[:, 3:], turned)) > MIN_FACING_COSINE]
    target = target[np.abs(np.einsum("ni,i->n", target[:, 3:], axis)) > MIN_FACING_COSINE]
    if not (len(source) and len(target)):
        return np.empty(0)
    ends = transform_points(pose, source[:, :3]), target[:, :3]
    positions = [np.einsum("ni,i->n", points, axis) for points in ends]
    width = max(pair.voxel_size, max(np.ptp(each) for each in positions) / MAX_BINS)
    # The root keeps one large wall from pairing with every small surface.
    ours, theirs = (
        np.sqrt(np.bincount(((each - each.min()) / width).astype(np.int64))) for each in positions
    )
    votes = np.convolve(np.convolve(theirs, ours[::-1]), [1, 2, 1])
    start = positions[1].min() - positions[0].min()
    offsets = start + width * (np.arange(1, len(votes) - 1) - len(ours))
    peaks = (votes[1:-1] > votes[:-2]) & (votes[1:-1] >= votes[2:])
    peaks &= np.abs(offsets) > DISTINCT_POSES * pair.voxel_size
    repeats: Array = offsets[peaks][np.argsort(-votes[1:-1][peaks], kind="stable")]
    return repeats
