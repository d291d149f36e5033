"""Fast Point Feature Histograms (Rusu et al. 2009), binned as Open3D bins them."""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.compute.simd import ROW, add_row
from fracgm_ros.geometry import Array

BINS = 11  # per angle
SIZE = 3 * BINS
# Cosines of the walls between the bins of theta, from the middle bin outward.
_WALLS = tuple(np.float32(math.cos((2 * k + 1) * math.pi / BINS)) for k in range(BINS // 2))
_ZERO, _ONE, _TWO, _HALF_BINS = np.float32(0), np.float32(1), np.float32(2), np.float32(BINS / 2)
_TINY, _LAST_BIN = np.float32(1e-30), np.float32(BINS - 0.5)
# Pairs whose angles are computed in one vectorised run; their inputs stay in the L1 cache.
_BATCH = 512


@kernel
def describe(surfels: Array, starts: Array, partners: Array, signed: bool) -> Array:
    """Return (N, 33) float32 histograms of (N, 6) surfels; each third sums to 200, or to 0.

    Of a pair, u is the normal that lies closer to the unit vector d between them, and m the
    other. With v = d x u / |d x u| and w = u x v, the three angles are
    ``theta = atan2(w.m, u.m)``, ``alpha = v.m`` and ``phi = u.d``. They are the same from either
    end, so a pair is computed once. A surfel's FPFH is its own histogram plus its neighbours',
    weighted by 1 / distance^2.

    Unless `signed`, each pair is first turned so that the normals' signs do not matter.
    """
    count = len(surfels)
    own = np.zeros((count, ROW), np.float32)
    closeness = np.empty(len(partners), np.float32)
    batch = np.empty(9 * _BATCH, np.float32)
    first = np.empty(_BATCH, np.uint32)
    bins = np.empty(3 * _BATCH, np.uint32)
    i = 0
    for base in range(0, len(partners), _BATCH):
        # Gather d and both normals, one row per coordinate.
        size = min(_BATCH, len(partners) - base)
        for k in range(size):
            while starts[i + 1] <= base + k:
                i += 1
            p, q = np.uint32(i), partners[np.uint64(base + k)]
            first[k] = p
            for axis in range(3):
                batch[axis * _BATCH + k] = surfels[q, axis] - surfels[p, axis]
                batch[(axis + 3) * _BATCH + k] = surfels[p, axis + 3]
                batch[(axis + 6) * _BATCH + k] = surfels[q, axis + 3]

        for k in range(size):
            dx, dy, dz = batch[k], batch[_BATCH + k], batch[2 * _BATCH + k]
            nx, ny, nz = batch[3 * _BATCH + k], batch[4 * _BATCH + k], batch[5 * _BATCH + k]
            mx, my, mz = batch[6 * _BATCH + k], batch[7 * _BATCH + k], batch[8 * _BATCH + k]
            inverse = _ONE / math.sqrt(max(dx * dx + dy * dy + dz * dz, _TINY))
            closeness[np.uint64(base + k)] = inverse * inverse
            a = (nx * dx + ny * dy + nz * dz) * inverse
            b = (mx * dx + my * dy + mz * dz) * inverse
            cosine = nx * mx + ny * my + nz * mz
            volume = (dy * nz - dz * ny) * mx + (dz * nx - dx * nz) * my + (dx * ny - dy * nx) * mz
            swap = abs(a) < abs(b)
            phi, other = (-b if swap else a), (-a if swap else b)
            across = _ONE / math.sqrt(max(_ONE - phi * phi, _TINY))
            alpha = volume * inverse * across
            sine = (other - phi * cosine) * across
            if not signed:
                # Turn u to point along d, and the other normal to u's side.
                sine = -sine if (phi < 0) != (cosine < 0) else sine
                alpha = -alpha if cosine < 0 else alpha
                phi, cosine = _TWO * abs(phi) - _ONE, abs(cosine)
            length = math.sqrt(sine * sine + cosine * cosine)
            steps = _ZERO
            for wall in range(BINS // 2):
                steps += _ONE if cosine < _WALLS[wall] * length else _ZERO
            bins[k] = np.int32(_HALF_BINS + (steps if sine > 0 else -steps))
            alpha = min(max((alpha + _ONE) * _HALF_BINS, _ZERO), _LAST_BIN)
            phi = min(max((phi + _ONE) * _HALF_BINS, _ZERO), _LAST_BIN)
            bins[_BATCH + k] = BINS + np.int32(alpha)
            bins[2 * _BATCH + k] = 2 * BINS + np.int32(phi)

        for k in range(size):
            p, q = first[k], partners[np.uint64(base + k)]
            for angle in range(3):
                own[p, bins[angle * _BATCH + k]] += _ONE
                own[q, bins[angle * _BATCH + k]] += _ONE

    nearby = np.zeros((count, ROW), np.float32)
    _scale_to_100(own)
    for i in range(count):
        for pair in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            add_row(nearby, i, own, partners[pair], closeness[pair])
            add_row(nearby, partners[pair], own, i, closeness[pair])
    _scale_to_100(nearby)
    for i in range(count):
        add_row(own, i, nearby, i, _ONE)
    return own[:, :SIZE]


@helper
def _scale_to_100(histograms: Array) -> None:
    """Scale each row so that its first third, and so each third, sums to 100."""
    for i in range(len(histograms)):
        total = _TINY
        for k in range(BINS):
            total += histograms[i, k]
        for k in range(histograms.shape[1]):
            histograms[i, k] *= np.float32(100) / total
