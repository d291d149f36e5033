"""The paper's Algorithm 1 on a pose graph: edges are the residuals, and the solve is sparse."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fracgm_ros.geometry import Array
from fracgm_ros.solver import pose_groups as se

# Subproblems of one run, and halvings of a step that raises the cost.
MAX_ITERATIONS, MAX_HALVINGS = 50, 12
# A factorisation serves again while each step gains under this share of the step before.
REUSE_GAIN = 0.1
# A gain in chi-square that is rounding error.
NEGLIGIBLE_GAIN = 1e-14


class Edges(NamedTuple):
    """E measurements, each of pose j in pose i. A residual is ``root log(Z^-1 T_i^-1 T_j)``."""

    ends: Array  # (E, 2): i, j
    inverses: Array  # (E, 3, 3) or (E, 4, 4): Z^-1
    roots: Array  # (E, d, d): root^T root is the information

    def take(self, chosen: Array) -> Edges:
        """Return some of the edges."""
        return Edges(*(field[chosen] for field in self))

    def errors(self, poses: Array) -> Array:
        """Return the (E, d) twists by which the poses miss the measurements."""
        return se.log(self.inverses @ se.inverse(poses[self.ends[:, 0]]) @ poses[self.ends[:, 1]])

    def whiten(self, errors: Array) -> Array:
        """Return (E, d) errors in standard deviations."""
        residuals: Array = np.einsum("eij,ej->ei", self.roots, errors)
        return residuals

    def jacobian(self, poses: Array, errors: Array, scales: Array) -> sparse.bsr_matrix:
        """Return the (E d, N d) derivative of the scaled residuals by x, for poses ``T exp(x)``."""
        (count, size), (i, j) = errors.shape, self.ends.T
        blocks = np.empty((count, 2, size, size))
        blocks[:, 1] = scales[:, None, None] * self.roots @ se.log_jacobian(errors)
        blocks[:, 0] = -blocks[:, 1] @ se.adjoint(se.inverse(poses[j]) @ poses[i])
        layout = blocks.reshape(-1, size, size), self.ends.ravel(), 2 * np.arange(count + 1)
        return sparse.bsr_matrix(layout, shape=(count * size, len(poses) * size))


class GraphEstimator:
    """The poses of a connected graph. Pose 0 stays where it is."""

    def __init__(self, edges: Edges, poses: Array) -> None:
        self.edges, self.poses = edges, poses
        self.errors = edges.errors(poses)
        self.weights = np.ones(len(edges.ends))
        self._size = self.errors.shape[1]
        self._order = _elimination_order(edges.ends, len(poses), self._size)
        self._factor = None
        # The Jacobian that the factor was made from, until the poses move.
        self._jacobian: sparse.bsr_matrix | None = None

    def squared_residuals(self) -> Array:
        """Return each edge's chi-square."""
        return _squares(self.edges.whiten(self.errors))

    def iterate(
        self, robust: Array, c2: float, tolerance: float, steps: int = MAX_ITERATIONS
    ) -> bool:
        """Minimise ``c^2 r^2 / (r^2 + c^2)`` over the `robust` edges plus ``r^2`` over the others.

        With ``mu = 1 / (r^2 + c^2)`` and ``beta = c^2 r^2 mu``, the subproblem is least squares
        with weights ``mu (c^2 - beta) = (c^2 mu)^2``. It is convex once the residuals are
        linearised, so each iteration takes one Gauss-Newton step. Returns whether it converged: a
        step would gain under `tolerance` times an average edge's cost.
        """
        previous_gain, is_stale = np.inf, self._factor is None
        for _ in range(steps):
            residuals = self.edges.whiten(self.errors)
            squares = _squares(residuals)
            self.weights = np.where(robust, (c2 / (squares + c2)) ** 2, 1.0)
            scales, cost = np.sqrt(self.weights), float(np.sum(self.weights * squares))
            jacobian = self.edges.jacobian(self.poses, self.errors, scales)
            gradient = jacobian.T @ (scales[:, None] * residuals).ravel()
            self._jacobian = None
            if is_stale:
                self._factorise(jacobian)
            step = -self._solve(gradient)
            gain = -float(np.sum(gradient * step))
            if gain <= tolerance * cost / len(squares) + NEGLIGIBLE_GAIN:
                return True
            halvings = self._descend(step.reshape(-1, self._size), cost)
            if halvings == MAX_HALVINGS and is_stale:
                return True
            is_stale = halvings > 0 or (not is_stale and gain > REUSE_GAIN * previous_gain)
            previous_gain = gain
        return False

    def simulate(self, noise: Array) -> tuple[Array, Array]:
        """Return how K sets of (E, d, K) weighted residuals move the linearised optimum.

        These are (N d, K) twists of the poses, and the (E, d, K) residuals that remain.
        """
        jacobian = self._jacobian
        if jacobian is None:
            jacobian = self.edges.jacobian(self.poses, self.errors, np.sqrt(self.weights))
            self._factorise(jacobian)
        moves = -self._solve(jacobian.T @ noise.reshape(-1, noise.shape[2]))
        return moves, noise + (jacobian @ moves).reshape(noise.shape)

    def _descend(self, step: Array, cost: float) -> int:
        """Take as much of the step as lowers the subproblem's cost; return how often it halved."""
        for halvings in range(MAX_HALVINGS):
            poses = self.poses @ se.exp(step / 2**halvings)
            errors = self.edges.errors(poses)
            if np.sum(self.weights * _squares(self.edges.whiten(errors))) < cost:
                self.poses, self.errors, self._jacobian = poses, errors, None
                return halvings
        return MAX_HALVINGS

    def _factorise(self, jacobian: sparse.bsr_matrix) -> None:
        normal = (jacobian.T @ jacobian).tocsr()[self._order][:, self._order]
        self._factor, self._jacobian = _factorised(normal.T, "NATURAL"), jacobian

    def _solve(self, right: Array) -> Array:
        assert self._factor is not None
        solution = np.zeros_like(right)
        solution[self._order] = self._factor.solve(right[self._order])
        return solution


def _elimination_order(ends: Array, count: int, size: int) -> Array:
    """Return the unknowns of all poses but the first, in a minimum-degree order of the poses."""
    links = sparse.csc_matrix((np.ones(len(ends)), ends.T), (count, count))
    links = (links + links.T)[1:, 1:]
    dominant = links + sparse.identity(count - 1, format="csc") * (2 * len(ends))
    poses = 1 + np.argsort(_factorised(dominant, "MMD_AT_PLUS_A").perm_c)
    unknowns: Array = (size * poses[:, None] + np.arange(size)).ravel()
    return unknowns


def _factorised(matrix: sparse.csc_matrix, order: str) -> sparse.linalg.SuperLU:
    """A positive definite matrix needs no pivoting."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, order, diag_pivot_thresh=0.0, relax=1, panel_size=4, options=options)


def _squares(residuals: Array) -> Array:
    squares: Array = np.einsum("ei,ei->e", residuals, residuals)
    return squares
