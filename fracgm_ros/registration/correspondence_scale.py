"""The scales that matches suggest: right ones span distances in one and the same ratio."""

from __future__ import annotations

import numpy as np

from fracgm_ros.consensus.matches import Matches
from fracgm_ros.geometry import Array

# Pairs of rows that vote. At 90% outliers one in a hundred is right.
PAIRS = 60_000
# Width of a bin, in the log of the scale, and the most bins to either side of the median.
BIN_WIDTH, MAX_BINS = 0.002, 4000
# Peaks are sought at these widths in bins, against a background that is so many times wider.
WIDTHS, BACKGROUND = (3, 11, 41), 7
# Scales that are returned.
CANDIDATES = 3


def propose_scales(matches: Matches) -> list[float]:
    """Return the likeliest ratios of target to source distances, best first."""
    ends = np.random.default_rng(0).integers(
        len(matches), size=(2, min(PAIRS, len(matches) ** 2 * 4))
    )
    steps = matches.rows[:6].take(ends[0], axis=1) - matches.rows[:6].take(ends[1], axis=1)
    source, target = (np.einsum("in,in->n", each, each) for each in (steps[:3], steps[3:]))
    # A long pair gives its ratio precisely.
    is_long = (source > 0.5 * np.median(source)) & (target > 0)
    if not is_long.any():
        return []
    logs = np.log(target[is_long] / source[is_long]) / 2
    low = np.median(logs) - MAX_BINS * BIN_WIDTH
    bins = np.round((logs - low) / BIN_WIDTH).astype(np.int64)
    counts = np.bincount(bins[(bins >= 0) & (bins < 2 * MAX_BINS)], minlength=2 * MAX_BINS)
    excess = np.max([_excess(counts, width) for width in WIDTHS], axis=0)
    scales = []
    for _ in range(CANDIDATES):
        peak = int(np.argmax(excess))
        if (is_near := np.abs(bins - peak) <= WIDTHS[1]).any():
            scales.append(float(np.exp(np.median(logs[is_near]))))
        excess[max(peak - WIDTHS[-1] // 2, 0) : peak + WIDTHS[-1] // 2] = -np.inf
    return scales


def _excess(counts: Array, width: int) -> Array:
    """Return by how many standard deviations each window's count exceeds its surroundings'."""
    inner, outer = (np.convolve(counts, np.ones(w), "same") for w in (width, BACKGROUND * width))
    excess: Array = (inner - outer / BACKGROUND) / np.sqrt(outer / BACKGROUND + 1)
    return excess
