"""Other places along a scan's weakest direction, such as the next door of a corridor."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.geometry import rigid
from fracgm_ros.solver.with_prior import WEIGHT
from fracgm_ros.tracking.alignment import ScanFit
from fracgm_ros.tracking.kernels import FACING, LEAST_COSINE, SAMPLE, count_facing
from fracgm_ros.tracking.match import ScanMatch
from fracgm_ros.tracking.sensor import Proposal

# Standard deviations of the prediction that a slide goes each way.
SLIDE_SIGMAS = 3.0
# Voxels that it goes at least, since a wheel may slip unnoticed; and at most.
SHORTEST_SLIDE, LONGEST_SLIDE = 15, 40
# The samples that are slid.
SLID_SAMPLES = 300
# The most peaks that are proposed, and their least share of the highest.
PEAKS, LEAST_PEAK = 3, 0.5


def try_slides(match: ScanMatch) -> None:
    """Align from other places along a weak direction: if there is doubt, if the prediction is
    vague, or if little fixes that direction here, since a wheel may have slipped."""
    best, size = match.best, match.map.voxel_size
    deviation = math.sqrt(best.prediction.state.covariance[:3, :3].trace())
    is_vague = deviation > SHORTEST_SLIDE / SLIDE_SIGMAS * size
    if match.is_doubtful or best.fit.weak.size or (best.fit.is_weak and is_vague):
        with match.watch.stage("sliding"):
            proposals = slides(best.fit, deviation)
        for proposal in proposals:
            match.align_from(proposal, size / 2, best.prediction, best.view)


def slides(fit: ScanFit, deviation: float) -> list[Proposal]:
    """Return the places along the weakest translation where many surfaces that face it fit.

    `deviation` is the standard deviation of the predicted position.
    """
    index, view, table = fit.residuals.index, fit.residuals.view, fit.residuals.table
    normals, weights, numbers = (
        table[rows, : fit.residuals.count] for rows in (slice(FACING, FACING + 3), WEIGHT, SAMPLE)
    )
    count = int(view.axes[:3].sum())
    scatter = np.einsum("in,jn->ij", normals[:count] * weights, normals[:count])
    weakest = np.append(np.linalg.eigh(scatter)[1][:, 0], np.zeros(3 - count))
    steps = min(max(SLIDE_SIGMAS * deviation / index.voxel_size, SHORTEST_SLIDE), LONGEST_SLIDE)
    offsets = np.arange(-round(steps), round(steps) + 1) * index.voxel_size
    # What lies on a surface along the slide stays on it, and tells nothing.
    is_along = (np.abs(weakest @ normals) < LEAST_COSINE) & (weights > 1 / 4)
    samples = np.delete(view.samples, numbers[is_along].astype(np.int64), axis=0)
    way = fit.pose[:3, :3] @ weakest
    counts = count_facing(fit.pose, even_sample(samples, SLID_SAMPLES), way, offsets, index)
    heights = counts - np.median(counts)
    is_peak = (counts >= np.roll(counts, 1)) & (counts > np.roll(counts, -1)) & (offsets != 0)
    peaks = np.flatnonzero(is_peak & (heights > max(LEAST_PEAK * heights.max(), 1.0)))
    peaks = peaks[np.argsort(-counts[peaks], kind="stable")[:PEAKS]]
    return [Proposal(rigid(None, offset * way) @ fit.pose) for offset in offsets[peaks]]
