"""How much of the information about a weak direction is shape, and how much is noise.

Noisy normals, and the false surfaces where a lidar's rings cross an edge, seem to constrain every
direction a little. But a scan that is slid far along such a direction fits no worse than one that
is slid a little, and a scan of real shapes does.
"""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.geometry import Array, exp
from fracgm_ros.solver.with_prior import WEIGHT
from fracgm_ros.tracking.kernels import count_clearly_facing
from fracgm_ros.tracking.residuals import ScanResiduals

# Information per sample over which normals would have to err by 10 degrees on average.
CERTAIN_INFORMATION = 0.03
# What false surfaces give a bare corridor's free direction at most: in samples, and in 3D as a
# share of all information.
ARTEFACTS, ARTEFACT_SHARE = 0.7, 0.004
# Voxels: a slide that ends any match of ring on ring, and one that ends any of shape on shape. A
# slide that turns by more than the angle (rad) would leave the map, and is shortened.
NEAR, FAR, MAX_TURN = 1.5, 8.0, 0.2
# Standard deviations by which the cost must rise from the one to the other: for a direction that
# the last scan showed too, and for one that it did not. Bare corridors give up to 7. A first
# step needs the mean of the two.
STILL_SHOWN, NEWLY_SHOWN = 3.0, 8.0
# More samples than this show the same surfaces again.
INDEPENDENT_SAMPLES = 1000


def weak_directions(
    residuals: ScanResiduals, pose: Array, observed: Array | None
) -> list[tuple[Array, float]]:
    """Return the (6,) motions whose information may be noise, each with the share that is not.

    `observed` projects out the motions of which the last scan said nothing.
    """
    size, length, weak = residuals.index.voxel_size, residuals.view.displacement, []
    for motion in _suspects(residuals):
        step = min(size, MAX_TURN / FAR / (math.hypot(*motion[3:]) + 1e-300))
        rise = _rise(residuals, pose, step * motion)
        was_shown = 0.5 if observed is None else length(observed @ motion) > length(motion) / 2
        needed = NEWLY_SHOWN + was_shown * (STILL_SHOWN - NEWLY_SHOWN)
        # The slide resolves the pose no better than this, whatever the Hessian claims.
        deviation = FAR * step / max(rise - STILL_SHOWN + 1, 1.0) ** 4
        claimed = float(motion @ residuals.hessian @ motion) / (
            residuals.correlation * residuals.noise**2
        )
        weak.append((motion, 1 / max(deviation**2 * claimed, 1.0) if rise > needed else 0.0))
    return weak


def _suspects(residuals: ScanResiduals) -> list[Array]:
    """Return the principal motions that too few surfaces clearly face; each moves samples by 1."""
    basis, table, count = residuals.view.basis, residuals.table, residuals.count
    residuals.weigh(residuals.noise)
    strengths, vectors = np.linalg.eigh(basis.T @ residuals.hessian @ basis)
    total, found = float(residuals.hessian[:3, :3].trace()), np.empty((len(strengths), 0))
    artefacts = ARTEFACTS + (0.0 if residuals.index.is_2d else ARTEFACT_SHARE * total)
    for vector in vectors.T[strengths <= CERTAIN_INFORMATION * total + artefacts]:
        is_parallel = np.ones(count, bool)
        if count_clearly_facing(table, count, basis @ vector, is_parallel) > artefacts:
            break
        # False surfaces also tilt the direction. One inverse iteration without them mends that.
        jacobian = np.einsum("ik,in->kn", basis, table[:6, :count])
        rest = np.einsum("in,jn->ij", jacobian * (table[WEIGHT, :count] * is_parallel), jacobian)
        exact = np.linalg.solve(rest + 1e-4 * (total + 1) * np.eye(len(rest)), vector)
        exact -= found @ (found.T @ exact)
        found = np.column_stack([found, exact / np.linalg.norm(exact)])
    return [*(basis @ found).T]


def _rise(residuals: ScanResiduals, pose: Array, step: Array) -> float:
    """Return by how many standard deviations the far slides cost more than the near ones."""
    rises = np.zeros(len(residuals.samples))
    for way in step, -step:
        near, far = (residuals.costs_at(pose @ exp(length * way)) for length in (NEAR, FAR))
        rises += np.where(np.isnan(far - near), 0.0, far - near)
    independent = min(INDEPENDENT_SAMPLES / max(residuals.count, 1), 1.0)
    return float(rises.sum() * math.sqrt(independent / ((rises**2).sum() or 1.0)))
