"""Whether the information about a weak direction is shape, or noise.

Noisy normals, and the false surfaces where a lidar's rings cross an edge, seem to constrain every
direction a little. Planes that rays have proven settle the question. Where there are none, a scan
that is slid far along a false direction fits no worse than one that is slid a little, and a scan of
real shapes does.
"""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.geometry import Array, exp
from fracgm_ros.solver.with_prior import WEIGHT
from fracgm_ros.tracking.kernels import LEAST_COSINE, SPREAD, count_clearly_facing
from fracgm_ros.tracking.residuals import ARTEFACTS, ScanResiduals
from fracgm_ros.tracking.state import State, difference

# The share of all information that false surfaces give a bare 3D corridor's free direction at most.
ARTEFACT_SHARE = 0.004
# Voxels: a slide that is too long to match a lidar's rings to each other.
NEAR = 1.5
# Voxels: a slide that is too long to match real shapes to each other.
FAR = 8.0
# Radians. A slide that turns by more would leave the map, and is shortened.
MAX_TURN = 0.2
# Standard deviations by which the cost must rise between the two slides. Rings that lie on each
# other give up to 4. Half is enough if they cannot, or if the last scan showed the direction too.
LEAST_RISE = 5.0
# A sample's cost must change by this much to count, and its surface be as many voxels thick to be
# foliage. An inexact direction, and a corner, give less.
GROSS = 0.4
# The share of samples in foliage that fixes a direction. Bare corridors have under half as many.
FOLIAGE_SHARE = 0.015


def weak_motions(residuals: ScanResiduals, pose: Array, prior: State) -> tuple[Array, Array]:
    """Return the (6, K) motions that too few surfaces face, and (K,) whether nothing fixes each."""
    view, motions = residuals.view, _suspects(residuals)
    table, is_free = residuals.table[:, : residuals.count], np.zeros(motions.shape[1], bool)
    for k, motion in enumerate(motions.T):
        is_facing = np.abs(motion @ table[:6]) > LEAST_COSINE * view.displacement(motion)
        foliage = np.sum(is_facing & (table[SPREAD] > (GROSS * view.voxel_size) ** 2))
        if foliage > FOLIAGE_SHARE * len(view.samples):
            continue
        if prior.observed is None:
            moved = (view.basis[1] @ motion) @ view.basis[1] @ difference(pose, prior.pose)
            # Over one plane, an alignment wanders whether the sensor has moved or not.
            is_likely = abs(moved) > NEAR * view.voxel_size and not residuals.shows_one_plane()
        else:
            is_likely = view.displacement(prior.observed @ motion) > view.displacement(motion) / 2
        step = min(view.voxel_size, MAX_TURN / FAR / (math.hypot(*motion[3:]) + 1e-300))
        is_free[k] = _rise(residuals, pose, step * motion) < LEAST_RISE / (1 + is_likely)
    return motions, is_free


def _suspects(residuals: ScanResiduals) -> Array:
    """Return the principal motions that too few surfaces clearly face; each moves samples by 1."""
    (basis, inverse), table, count = residuals.view.basis, residuals.table, residuals.count
    residuals.weigh(residuals.noise)
    total, found = float(residuals.hessian[:3, :3].trace()), np.empty((len(inverse), 0))
    artefacts = ARTEFACTS + (0.0 if residuals.index.is_2d else ARTEFACT_SHARE * total)
    for motion in residuals.principal_weak_motions()[0]:
        is_parallel = np.ones(count, bool)
        facing, proven = count_clearly_facing(table, count, motion, is_parallel)
        if facing > artefacts or proven > 1:
            break
        # False surfaces also tilt the direction. One inverse iteration without them mends that.
        jacobian = np.einsum("ik,in->kn", basis, table[:6, :count])
        rest = np.einsum("in,jn->ij", jacobian * (table[WEIGHT, :count] * is_parallel), jacobian)
        exact = np.linalg.solve(rest + 1e-4 * (total + 1) * np.eye(len(rest)), inverse @ motion)
        exact -= found @ (found.T @ exact)
        found = np.column_stack([found, exact / np.linalg.norm(exact)])
    suspects: Array = basis @ found
    return suspects


def _rise(residuals: ScanResiduals, pose: Array, step: Array) -> float:
    """Return by how many standard deviations the far slides cost more than the near ones."""
    rises = np.zeros(len(residuals.samples))
    for way in step, -step:
        near, far = (residuals.costs_at(pose @ exp(length * way)) for length in (NEAR, FAR))
        rises += np.where(np.abs(far - near) > GROSS, far - near, 0.0)
    # More than a thousand samples show the same surfaces again.
    independent = min(1000 / max(residuals.count, 1), 1.0)
    return float(rises.sum() * math.sqrt(independent / ((rises**2).sum() + 1)))
