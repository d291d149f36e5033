"""Which directions of motion the overlapping surfaces constrain, and which they leave free."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, exp, invert, log, rigid, skew, transform_points
from fracgm_ros.icp.association import POINT, Fit
from fracgm_ros.icp.pair import FINE_SAMPLES, CloudPair
from fracgm_ros.solver.motion import FREE_AXES
from fracgm_ros.solver.point_to_plane import JACOBIAN, WEIGHT

# The slide test. The source is moved by so many voxels, well out of the association's range. A
# direction that keeps this share of its information is degenerate.
SLIDE, MAX_KEPT_SHARE = 3.0, 0.7
# Information per inlier. Under the first, the motion crosses the surfaces at less than 2 degrees:
# degenerate. Over the second, normals would have to err by 18 degrees: constrained, with no test.
DEGENERATE_INFORMATION, CERTAIN_INFORMATION = 1e-3, 0.1
# A direction that fewer surfels face is degenerate.
MIN_FACING = 2.0
# Ring artefacts: where a lidar's rings cross an edge, surfels tilt. They travel with the sensor,
# and so constrain the pose to "did not move". In a bare corridor they amount to half as many
# surfels and two thirds of this share of all information.
ARTEFACT_SURFELS, ARTEFACT_SHARE = 25.0, 0.015
# No shape but a plane or a sphere leaves as many directions free.
MAX_DEGENERATE = 3


class Degeneracy(NamedTuple):
    """The K principal directions of a fit's Hessian, least constrained first.

    The axes that the motion model fixes are not among them.
    """

    directions: Array  # (6, K): columns (v, w) about `pivot`; each moves the inliers by 1 (RMS)
    pivot: Array  # (3,)
    information: Array  # (K,): eigenvalues: the number of inliers that face each direction
    strength: Array  # (K,): constraint strength: the information, less what noise adds to it
    num_degenerate: int  # how many of the first directions are degenerate
    leeway: float = math.inf  # length within which free space bounds a lone degenerate direction

    def offsets(self, pose: Array, goal: Array) -> Array:
        """Return the (K,) lengths along the directions that lead from a 4x4 `pose` to `goal`."""
        pivot = rigid(None, self.pivot)
        twist = log(invert(pivot) @ goal @ invert(pose) @ pivot)
        offsets: Array = np.linalg.lstsq(self.directions, twist, rcond=None)[0]
        return offsets

    def carried(
        self, pose: Array, goal: Array, sensor: Array, radius: float, knows_rotation: bool
    ) -> Array:
        """Return a 4x4 `pose`, moved as near to `goal` as the degenerate directions allow.

        Near means the position of the (3,) point `sensor` of the source, and the rotation times
        `radius`: at the inliers, the lever arm would turn a rotation error into a translation.
        Unless the goal `knows_rotation`, its rotation counts only in directions that fewer than
        `MIN_FACING` surfels face.
        """
        free, (v, w) = slice(self.num_degenerate), np.split(self.directions, 2)
        follows_rotation = knows_rotation | (self.information[free] < MIN_FACING)
        # Two Gauss-Newton steps: after one, the linearisation error accumulates in the velocity.
        for _ in range(2):
            here, there = (transform_points(each, sensor[None])[0] for each in (pose, goal))
            effects = np.vstack([v + skew(self.pivot - here) @ w, radius * w])[:, free]
            to_shift, to_rotate = np.split(np.linalg.pinv(effects), 2, axis=1)
            rotating = to_rotate @ (radius * log(goal @ invert(pose))[3:])
            pose = self.moved(pose, to_shift @ (there - here) + follows_rotation * rotating)
        return pose

    def moved(self, pose: Array, offsets: Array) -> Array:
        """Return a 4x4 `pose` moved by `offsets` along the first ``len(offsets)`` directions."""
        twist = self.directions[:, : len(offsets)] @ offsets
        moved: Array = rigid(None, self.pivot) @ exp(twist) @ rigid(None, -self.pivot) @ pose
        return moved

    def describe(self, count: int) -> str:
        """Return the first directions in words."""
        return describe_directions(self.directions[:, :count])


def describe_directions(directions: Array) -> str:
    """Return (6, K) motions in words, as "translation along x (1.00, 0.00, 0.00)"."""
    # Mix them into those that translate most and those that translate least.
    _, translation, mixes = np.linalg.svd(directions[:3], full_matrices=False)
    directions, translates = directions @ mixes.T, translation > 0.9
    kinds = {
        "translation along": directions[:3, translates],
        "rotation about": directions[3:, ~translates],
    }
    return ", and ".join(
        f"{kind} {' and '.join(map(_name_axis, _nearest_axes(vectors)))}"
        for kind, vectors in kinds.items()
        if vectors.size
    )


def find_degeneracy(pair: CloudPair, fit: Fit) -> Degeneracy:
    """Return the degeneracy of the one pose of `fit`, which `pair.measure` gave.

    Noisy normals seem to constrain every direction a little. But noise constrains a pose that
    was slid away just as well, and shape does not: strength is the information that a slide
    destroys.
    """
    found = _principal_directions(pair, fit)
    information, strength, count = found.information, found.information.copy(), 0
    inliers = pair.stride(FINE_SAMPLES) * fit.num_inliers[0]
    is_copy = pair.source is pair.target
    # A cloud laid on itself repeats its own noise, of which a slide removes half.
    max_kept_share = 1 - MAX_KEPT_SHARE if is_copy else MAX_KEPT_SHARE
    most = min(MAX_DEGENERATE, len(information))
    while count < most and information[count] <= CERTAIN_INFORMATION * inliers:
        kept = _information_after_slide(pair, fit, found, count)
        strength[count] = max(information[count] - kept, 0.0)
        enough = information[count] > max(DEGENERATE_INFORMATION * inliers, MIN_FACING)
        if enough and kept < max_kept_share * information[count]:
            break
        count += 1
    found = found._replace(strength=strength, num_degenerate=count)
    return found if is_copy else _without_ring_artefacts(pair, fit.poses[0], found)


def _principal_directions(pair: CloudPair, fit: Fit) -> Degeneracy:
    """Diagonalise the Hessian, with rotations measured by how far they move the inliers."""
    weights, arms = fit.table[WEIGHT], fit.table[POINT] - fit.pivots[0][:, None]
    scatter = np.einsum("in,jn->ij", arms * weights, arms) / (fit.num_inliers[0] or 1.0)
    inertia = (np.trace(scatter) + pair.voxel_size**2) * np.eye(3) - scatter
    metric, free = np.eye(6), FREE_AXES[pair.motion]
    metric[3:, 3:] = inertia
    to_motion = np.eye(6)[:, free] @ np.linalg.inv(np.linalg.cholesky(metric[free][:, free])).T
    information, directions = np.linalg.eigh(to_motion.T @ fit.hessians[0] @ to_motion)
    information = pair.stride(FINE_SAMPLES) * np.maximum(information, 0.0)
    return Degeneracy(to_motion @ directions, fit.pivots[0], information, information, 0)


def _information_after_slide(pair: CloudPair, fit: Fit, found: Degeneracy, index: int) -> float:
    """Return the information about one direction that is left after a slide along it, each way."""
    pose, v, w = fit.poses[0], found.directions[:3, index], found.directions[3:, index]
    # A rotation moves a small object amid a wide floor less than the average inlier.
    information = fit.table[WEIGHT] * np.einsum("i,in->n", [*v, *w], fit.table[JACOBIAN]) ** 2
    moves = v[:, None] + np.einsum("ij,jn->in", skew(w), fit.table[POINT] - found.pivot[:, None])
    squared = np.einsum("in,in,n", moves, moves, information**2) / (np.sum(information**2) or 1.0)
    step = (
        SLIDE * pair.voxel_size / np.clip(math.sqrt(squared), 0.25, 1.0) * np.eye(index + 1)[index]
    )
    slid = pair.measure(np.array([found.moved(pose, step), found.moved(pose, -step)]))
    kept = 0.0
    for pivot, hessian in zip(slid.pivots, slid.hessians, strict=True):
        same = np.concatenate([v + skew(w) @ (pivot - found.pivot), w])
        kept += same @ hessian @ same / 2
    return pair.stride(FINE_SAMPLES) * float(kept)


def _without_ring_artefacts(pair: CloudPair, pose: Array, found: Degeneracy) -> Degeneracy:
    """Mark directions that only ring artefacts may constrain as degenerate.

    The artefacts of two scans meet only where the sensor has not moved in that direction.
    """
    weak = found.information < min(ARTEFACT_SURFELS, ARTEFACT_SHARE * found.information.sum())
    if pair.is_2d or not (pair.signed and weak.any()):
        return found
    unmoved = np.abs(found.offsets(pose, pair.centred(np.eye(4)))) < SLIDE / 2 * pair.voxel_size
    count = int(np.flatnonzero(weak & unmoved).max(initial=-1)) + 1
    return found._replace(num_degenerate=max(found.num_degenerate, count))


def _nearest_axes(vectors: Array) -> list[Array]:
    """Return unit vectors that span the same space as the columns, near coordinate axes."""
    basis = np.linalg.qr(vectors)[0]
    projector, axes = basis @ basis.T, []
    for _ in range(vectors.shape[1]):
        axis = projector[np.argmax(np.diag(projector))]
        axes.append(axis / np.linalg.norm(axis))
        projector = projector - np.outer(axes[-1], axes[-1])
    return sorted(axes, key=np.argmax)


def _name_axis(direction: Array) -> str:
    numbers = "({:.2f}, {:.2f}, {:.2f})".format(*(direction.round(2) + 0.0))
    return f"{'xyz'[np.argmax(direction)]} {numbers}" if direction.max() > 0.9 else numbers
