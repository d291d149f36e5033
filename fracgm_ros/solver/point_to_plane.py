"""The paper's Algorithm 1 for point-to-plane distances, compiled.

The unknown is a small motion x = (v, w) that moves a point p by ``v + w x (p - pivot)``. With the
associations fixed, a point's distance from its plane is affine in it: ``d + J x``, where
``J = (n, (p - pivot) x n)``. Its square is convex, so each subproblem has one exact answer.

The problem is a table with one column for each point and one row for each quantity, so that the
sums over points run on vector instructions. Only the first `count` columns are in use.
"""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Rows of the table. The caller fills in J and d; the solver writes ``d + J x`` and the weight.
JACOBIAN, DISTANCE, RESIDUAL, WEIGHT, SOLVER_ROWS = slice(0, 6), 6, 7, 8, 9
# A damping so large that the entry is 0 to far beyond float64's precision.
FIXED_AXIS = 1e60


@kernel
def solve_point_to_plane(
    table: Array,
    count: int,
    noise_bound: float,
    c: float,
    max_iterations: int,
    tolerance: float,
    damping: Array,
    motion: Array,
) -> tuple[int, float]:
    """Minimise ``sum c^2 r^2 / (r^2 + c^2)``, ``r = (d + J x) / noise_bound``, from x = `motion`.

    Leaves the answer in `motion` (6,), and its residuals and weights in the table. Returns the
    number of iterations and the last norm of psi, which is infinite if there was no iteration.

    `damping` (6,) holds each entry of x at 0 with that share of the Hessian's trace, for
    translation and rotation apart: a direction that no plane constrains then stays where it is.
    `FIXED_AXIS` takes an entry out of the subproblem.
    """
    system = np.empty((6, 7))
    _update_auxiliary_variables(table, count, c * noise_bound, motion)
    iterations, psi = 0, math.inf
    while iterations < max_iterations and psi > tolerance and count >= 6:
        sum_normal_equations(table, count, system)
        _solve_subproblem(system, damping, motion)
        change = _update_auxiliary_variables(table, count, c * noise_bound, motion)
        iterations, psi = iterations + 1, math.sqrt((1.0 + c**8) * change)
    return iterations, psi


@helper
def _update_auxiliary_variables(table: Array, count: int, scale: float, x: Array) -> float:
    """Set beta and mu at x; return ``sum (mu h - 1)^2`` for the previous mu and the new h.

    With ``h = r^2 + c^2`` the paper sets ``mu = 1 / h`` and ``beta = c^2 r^2 / h``. The table keeps
    the subproblem's weight ``mu (c^2 - beta) = (c^2 mu)^2``, which determines both. A point's two
    entries of psi are ``(-c^4, 1) (mu h - 1)``.
    """
    x0, x1, x2, x3, x4, x5 = x[0], x[1], x[2], x[3], x[4], x[5]
    per_scale, change = 1.0 / scale, 0.0
    for i in range(count):
        residual = table[DISTANCE, i] + table[0, i] * x0 + table[1, i] * x1 + table[2, i] * x2
        residual += table[3, i] * x3 + table[4, i] * x4 + table[5, i] * x5
        h_over_c2 = 1.0 + (residual * per_scale) * (residual * per_scale)
        c2_mu = 1.0 / h_over_c2
        psi = (math.sqrt(table[WEIGHT, i]) - c2_mu) * h_over_c2
        table[RESIDUAL, i], table[WEIGHT, i] = residual, c2_mu * c2_mu
        change += psi * psi
    return change


@kernel
def sum_normal_equations(table: Array, count: int, system: Array) -> None:
    """Write ``sum w J^T (J, d)`` into `system` (6, 7): the Gauss-Newton Hessian, then J^T w d."""
    for a in range(6):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = 0.0
        for i in range(count):
            weighted = table[WEIGHT, i] * table[a, i]
            s0, s1 = s0 + weighted * table[0, i], s1 + weighted * table[1, i]
            s2, s3 = s2 + weighted * table[2, i], s3 + weighted * table[3, i]
            s4, s5 = s4 + weighted * table[4, i], s5 + weighted * table[5, i]
            s6 += weighted * table[DISTANCE, i]
        system[a, 0], system[a, 1], system[a, 2], system[a, 3] = s0, s1, s2, s3
        system[a, 4], system[a, 5], system[a, 6] = s4, s5, s6


@helper
def _solve_subproblem(system: Array, damping: Array, x: Array) -> None:
    """Minimise ``sum w (d + J x)^2`` by Gauss-Jordan elimination, which overwrites `system`."""
    for first in range(0, 6, 3):
        trace = system[first, first] + system[first + 1, first + 1] + system[first + 2, first + 2]
        for k in range(first, first + 3):
            system[k, k] += damping[k] * trace + 1e-100
    for i in range(6):
        for k in range(6):
            factor = system[k, i] / system[i, i] if k != i else 0.0
            for column in range(7):
                system[k, column] -= factor * system[i, column]
    for i in range(6):
        x[i] = -system[i, 6] / system[i, i]
