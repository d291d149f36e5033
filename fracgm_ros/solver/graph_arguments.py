"""Checks on the arguments of `solve_pose_graph`."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fracgm_ros.geometry import Array, as_numbers
from fracgm_ros.solver import pose_groups as se
from fracgm_ros.solver.arguments import MAX_COORDINATE, MAX_SCALE
from fracgm_ros.solver.graph_estimator import Edges

# How far a rotation may be from orthonormal, and information from symmetric: text files round.
ROUNDING = 1e-3


def as_graph(
    edges: ArrayLike, measurements: ArrayLike, information: ArrayLike, trusted: ArrayLike | None
) -> tuple[Edges, Array]:
    """Return the edges of a connected graph, and (E,) which are trusted. Raises ValueError."""
    ends = _as_ends(edges)
    poses = _as_poses(measurements, len(ends))
    roots = _as_roots(information, len(ends), 3 if poses.shape[1] == 3 else 6)
    mask = np.zeros(len(ends), bool) if trusted is None else np.asarray(trusted)
    if mask.shape != (len(ends),) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"trusted must be one bool for each of the {len(ends)} edges, got shape {mask.shape} "
            f"of {mask.dtype}"
        )
    return Edges(ends, se.inverse(poses), roots), mask.astype(bool)


def _as_ends(edges: ArrayLike) -> Array:
    given = as_numbers(edges, "edges")
    if given.ndim != 2 or given.shape[1] != 2 or not len(given):
        raise ValueError(f"edges must have shape (E, 2), with E from 1, got {given.shape}")
    is_index = np.isfinite(given) & (given >= 0) & (given == np.round(given))
    _require(is_index.all(axis=1), "edges must hold whole pose numbers from 0", given)
    _require(given[:, 0] != given[:, 1], "edges must join two different poses", given)
    numbers = np.unique(given)
    if numbers[-1] != len(numbers) - 1:
        missing = np.flatnonzero(numbers != np.arange(len(numbers)))[0]
        raise ValueError(
            f"the graph is not connected: edges name poses up to {int(numbers[-1])}, but none "
            f"names pose {missing}; number the poses from 0 without gaps"
        )
    ends = given.astype(np.int64)
    links = sparse.csr_matrix((np.ones(len(ends)), ends.T), (len(numbers), len(numbers)))
    count, pieces = connected_components(links, directed=False)
    if count > 1:
        raise ValueError(
            f"the graph is not connected: it is in {count} pieces, and no edges lead from pose 0 "
            f"to pose {np.argmax(pieces != pieces[0])}; join the pieces, or solve each alone"
        )
    return ends


def _as_poses(measurements: ArrayLike, count: int) -> Array:
    given = as_numbers(measurements, "measurements").astype(np.float64)
    if given.shape not in ((count, 3), (count, 4, 4)):
        raise ValueError(
            f"measurements must have shape ({count}, 3) or ({count}, 4, 4), one for each edge, "
            f"got {given.shape}"
        )
    is_finite = (np.abs(given.reshape(count, -1)) < MAX_COORDINATE).all(axis=1)
    _require(is_finite, f"measurements must be finite, and under {MAX_COORDINATE:g}", given)
    if given.ndim == 2:
        return se.from_planar(given)
    rotations = given[:, :3, :3]
    excess = rotations.swapaxes(1, 2) @ rotations - np.eye(3)
    fault = np.abs(np.hstack([excess.reshape(count, -1), given[:, 3] - [0, 0, 0, 1]])).max(axis=1)
    is_rigid = (fault < ROUNDING) & (np.linalg.det(rotations) > 0)
    _require(is_rigid, "measurements must be rigid transforms", given)
    for _ in range(3):  # Newton's iteration for the nearest rotation doubles the digits each time.
        rotations[:] = rotations @ (3 * np.eye(3) - rotations.swapaxes(1, 2) @ rotations) / 2
    given[:, 3] = 0, 0, 0, 1
    return given


def _as_roots(information: ArrayLike, count: int, size: int) -> Array:
    given = as_numbers(information, "information").astype(np.float64)
    if given.shape != (count, size, size):
        raise ValueError(
            f"information must have shape ({count}, {size}, {size}) for these measurements, "
            f"got {given.shape}"
        )
    is_finite = (np.abs(given) < MAX_SCALE**2).all(axis=(1, 2))
    _require(is_finite, f"information must be finite, and under {MAX_SCALE**2:g}", given)
    diagonal = np.einsum("eii->ei", given)
    _require((diagonal > 0).all(axis=1), "information must be positive definite", given)
    scales = np.sqrt(diagonal)
    unit = given / scales[:, :, None] / scales[:, None, :]
    is_symmetric = np.abs(unit - unit.swapaxes(1, 2)).max(axis=(1, 2)) < ROUNDING
    _require(is_symmetric, "information must be symmetric and positive definite", given)
    unit = (unit + unit.swapaxes(1, 2)) / 2
    is_definite = np.linalg.eigvalsh(unit)[:, 0] > size**2 * np.finfo(float).eps
    _require(is_definite, "information must be positive definite", given)
    roots: Array = np.linalg.cholesky(unit).swapaxes(1, 2) * scales[:, None, :]
    return roots


def _require(holds: ArrayLike, rule: str, values: Array) -> None:
    if not np.all(holds):
        edge = int(np.argmin(holds))
        raise ValueError(f"{rule}, but edge {edge} has {values[edge].tolist()!s:.200}")
