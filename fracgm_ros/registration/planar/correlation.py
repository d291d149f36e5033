"""The correlation of two 2D clouds over all poses, by votes of surfels whose normals agree."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.solver.motion import planar_poses

# The level whose surfels vote; a cell of the grid of positions is as wide as its cells.
LEVEL = 2
# Bins of the normals' angles. Surfels vote together if theirs are in the same or the next bin.
BINS = 36
# Peaks kept for each angle, and their least share of the highest peak so far.
PEAKS, MIN_SHARE = 8, 0.4
# Most angles, and most cells along a side of the grid.
MAX_ANGLES, MAX_CELLS = 360, 3000


def correlate(pair: CloudPair, around: tuple[Array, float] | None = None) -> Array:
    """Return (H, 4, 4) poses between the centred clouds at the peaks, highest first.

    `around` confines the source's centre to a distance from a (3,) place in the centred target.
    """
    source, target = pair.source.downsampled(LEVEL), pair.target.downsampled(LEVEL)
    reach = pair.source.radius
    low, high = target[:, :2].min(axis=0) - reach, target[:, :2].max(axis=0) + reach
    if around is not None:
        low, high = around[0][:2] - around[1], around[0][:2] + around[1]
        target = target[np.linalg.norm(target[:, :3] - around[0], axis=1) < around[1] + 3 * reach]
    cell = max(pair.target.cell_size(LEVEL), (high - low).max() / MAX_CELLS)
    if not pair.signed:
        target = np.vstack([target, target * (1, 1, 1, -1, -1, 1)])
    source_bins, target_bins = _bins(source), _bins(target).astype(np.int64) % BINS
    order = np.argsort(target_bins, kind="stable")
    starts = np.searchsorted(target_bins[order], np.arange(BINS + 1))
    # One long wall fits in many places, so a surfel counts less the more share its direction.
    own = source_bins.astype(np.int64) % BINS
    crowd = np.convolve(np.tile(np.bincount(own, minlength=BINS), 3), np.ones(3), "same")[
        BINS + own
    ]
    voters = np.column_stack([source[:, :2] / cell, source_bins, crowd**-0.5])
    angles = np.linspace(
        0, 2 * np.pi, min(math.ceil(2 * np.pi * reach / cell), MAX_ANGLES) + 8, False
    )
    width, height = np.ceil((high - low) / cell).astype(np.int64) + 2
    peaks = _find_peaks(voters, (target[order, :2] - low) / cell, starts, angles, width, height)
    peaks = peaks[np.argsort(-peaks[:, 3], kind="stable")]
    peaks = peaks[peaks[:, 3] > MIN_SHARE * peaks[0, 3]]
    return planar_poses(low[0] + cell * peaks[:, 0], low[1] + cell * peaks[:, 1], peaks[:, 2])


def _bins(surfels: Array) -> Array:
    bins: Array = (np.arctan2(surfels[:, 4], surfels[:, 3]) / (2 * np.pi) + 1) * BINS
    return bins


@kernel
def _find_peaks(
    voters: Array, targets: Array, starts: Array, angles: Array, width: int, height: int
) -> Array:
    """Return rows of x, y, angle and votes: the `PEAKS` highest sums of 2 x 2 cells at each angle.

    A voter is x, y, its normal's bin and its weight. Lengths are in cells; `targets` are sorted by
    bin, and bin b begins at ``starts[b]``.
    """
    votes, touched = np.zeros((width + 3) * height, np.float32), np.empty(width * height, np.int32)
    peaks, highest = np.zeros((len(angles) * PEAKS, 4)), 0.0
    for turn in range(len(angles)):
        cosine, sine, count = math.cos(angles[turn]), math.sin(angles[turn]), 0
        for i in range(len(voters)):
            x = cosine * voters[i, 0] - sine * voters[i, 1]
            y = sine * voters[i, 0] + cosine * voters[i, 1]
            middle = int(voters[i, 2] + angles[turn] * BINS / (2 * math.pi))
            for near in range(middle - 1, middle + 2):
                for j in range(starts[near % BINS], starts[near % BINS + 1]):
                    u, v = targets[j, 0] - x, targets[j, 1] - y
                    if 1 <= u < width - 1 and 1 <= v < height - 1:
                        cell = int(u) * height + int(v)
                        touched[count] = cell
                        count += votes[cell] == 0
                        votes[cell] += voters[i, 3]
        own = peaks[turn * PEAKS : (turn + 1) * PEAKS]
        for k in range(count):
            cell = touched[k]
            if 4 * votes[cell] > MIN_SHARE * highest:
                # The block toward the fuller neighbours.
                across = height if votes[cell + height] > votes[cell - height] else -height
                along = 1 if votes[cell + 1] > votes[cell - 1] else -1
                others = votes[cell + across], votes[cell + along], votes[cell + across + along]
                total, weakest = votes[cell] + others[0] + others[1] + others[2], 0
                for slot in range(PEAKS):
                    weakest = slot if own[slot, 3] < own[weakest, 3] else weakest
                if votes[cell] >= max(others) and total > own[weakest, 3]:
                    own[weakest, 0] = (
                        cell // height + 0.5 + across / height * (others[0] + others[2]) / total
                    )
                    own[weakest, 1] = cell % height + 0.5 + along * (others[1] + others[2]) / total
                    own[weakest, 2], own[weakest, 3] = angles[turn], total
                    highest = max(highest, total)
        for k in range(count):
            votes[touched[k]] = 0.0
    return peaks
