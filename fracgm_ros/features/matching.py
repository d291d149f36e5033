"""Matches: each descriptor's nearest one in the other cloud."""

from __future__ import annotations

from functools import partial

import numpy as np

from fracgm_ros.compute.jit import kernel
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import Array

# Principal axes along which descriptors are compared; FPFH varies little along the others.
AXES = 16
# Descriptors of each cloud from which those axes are found, and the steps that it takes.
_AXES_SAMPLE, _AXES_STEPS = 100, 3
# Axes are divided by this power of their variance. Halfway to white, the few broad axes that
# only tell flat from curved no longer drown the others.
_WHITENING = 0.25
# Share of the largest variance under which an axis is noise, and is stretched no further.
_NOISE_FLOOR = 1e-3
# Descriptors per tile. One tile of targets stays in the L1 cache while the sources pass, and a
# product of this size is too small for BLAS to wake threads, which would spin on our cores.
_TILE = 256
# Most sources per task. A distance's lowest bits are replaced by an index below this, so that one
# integer minimum, which vectorises, gives both the nearest distance and whose it is.
_BAND = 1024
_INDEX_BITS, _DISTANCE_BITS, _NONE = np.int32(_BAND - 1), np.int32(-_BAND), np.int32(2**31 - 1)
_FAR = 1e15


def match(source: Array, target: Array, limit: int, threads: int) -> Array:
    """Return up to `limit` (source, target) index pairs for two sets of float32 descriptors.

    Each pair is a nearest neighbour seen from one side or the other. Mutual ones come first, and
    nearer ones before farther ones.
    """
    axes = _principal_axes(source, target)
    forward, forward_distance, backward, backward_distance = nearest_both_ways(
        _project(source, axes), _project(target, axes), threads
    )
    sources = np.arange(len(source))
    (one_way,) = np.nonzero(forward[backward] != np.arange(len(target)))
    pairs = np.hstack([(sources, forward), (backward[one_way], one_way)]).T
    mutual_first = forward_distance - (backward[forward] == sources) * np.int64(_NONE)
    rank = np.concatenate([mutual_first, backward_distance[one_way]])
    return pairs[np.argsort(rank, kind="stable")[:limit]]


def nearest_sources(source: Array, target: Array, threads: int) -> tuple[Array, Array]:
    """Return, for each target descriptor, the nearest source and its rank by distance."""
    axes = _principal_axes(source, target)
    _, _, nearest, rank = nearest_both_ways(_project(source, axes), _project(target, axes), threads)
    return nearest, rank


def nearest_both_ways(source: Array, target: Array, threads: int) -> tuple[Array, ...]:
    """Return each (N, AXES) source's nearest target and its rank by distance, then the reverse."""
    tiles = np.ascontiguousarray(_tiled(target, _FAR).transpose(0, 2, 1)).ravel()
    bands = -(-len(source) // (2 * _BAND)) * 2
    edges = np.arange(bands + 1) * len(source) // bands
    tasks = [partial(_nearest, source[edges[k] : edges[k + 1]], tiles) for k in range(bands)]
    forward, distance, by_band = zip(*run_all(tasks, threads), strict=True)
    packed = np.array(by_band)[:, : len(target)]
    band = (packed & _DISTANCE_BITS).argmin(axis=0)
    best = packed[band, np.arange(len(target))]
    backward = edges[band] + (best & _INDEX_BITS)
    return np.concatenate(forward), np.concatenate(distance), backward, best & _DISTANCE_BITS


def _principal_axes(source: Array, target: Array) -> Array:
    """Return the half-whitened axes, by orthogonal iteration: LAPACK's `eigh` wakes threads."""
    sample = np.vstack([side[:: len(side) // _AXES_SAMPLE + 1] for side in (source, target)])
    centred = sample - sample.mean(axis=0, dtype=float)
    scatter = np.einsum("ni,nj->ij", centred, centred)
    axes = scatter[:, 1 : 2 * AXES : 2]
    for _ in range(_AXES_STEPS):
        axes, triangle = np.linalg.qr(scatter @ axes)
    variance = np.abs(np.diag(triangle))
    stretch = (variance / (variance.max() or 1.0) + _NOISE_FLOOR) ** -_WHITENING
    return (axes * stretch).astype(np.float32)  # type: ignore[no-any-return]


def _project(descriptors: Array, axes: Array) -> Array:
    projected: Array = _tiled(descriptors, 0.0) @ axes
    return projected.reshape(-1, AXES)[: len(descriptors)]


def _tiled(rows: Array, padding: float) -> Array:
    padded = np.empty((-(-len(rows) // _TILE) * _TILE, rows.shape[1]), np.float32)
    padded[: len(rows)], padded[len(rows) :] = rows, padding
    return padded.reshape(-1, _TILE, rows.shape[1])


@kernel
def _nearest(source: Array, tiles: Array) -> tuple[Array, Array, Array]:
    """Return the argmin and min of ``|s_i - t_j|^2`` over j, and the packed min over i.

    A tile holds one row of targets per axis. The bits of a positive float sort as it does.
    """
    count = len(source)
    nearest, distance = np.empty(count, np.int64), np.empty(count, np.int32)
    backward = np.empty(len(tiles) // AXES, np.int32)
    for i in range(count):
        distance[i] = _NONE
    for j in range(len(backward)):
        backward[j] = _NONE
    for tile in range(len(backward) // _TILE):
        columns, best_of = tiles[tile * _TILE * AXES :], backward[tile * _TILE :]
        for i in range(count):
            row, best = source[i], _NONE
            for j in range(_TILE):
                squared = np.float32(0)
                for axis in range(AXES):
                    gap = columns[axis * _TILE + j] - row[axis]
                    squared += gap * gap
                bits = np.int32(np.float32(squared).view(np.int32) & _DISTANCE_BITS)
                best = min(best, np.int32(bits | j))
                best_of[j] = min(best_of[j], np.int32(bits | i))
            if best & _DISTANCE_BITS < distance[i]:
                nearest[i], distance[i] = tile * _TILE + (best & _INDEX_BITS), best & _DISTANCE_BITS
    return nearest, distance, backward
