"""The paper's Algorithm 1 for affine residuals of unequal noise and a Gaussian prior, compiled.

With D unknowns x, it minimises

    sum_i precision_i bound_i^2 rho((d_i + J_i x) / bound_i)  +  gate rho(|e + x|_A / sqrt(gate))

where ``rho(r) = c^2 r^2 / (r^2 + c^2)``. So the prior, with its information matrix A, is one more
Geman-McClure term: it holds what the residuals leave open, and gives way where they contradict it.
"""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Rows of the table, which has a column for each residual. J fills the first D rows. The caller
# gives d, the bound and the precision; the solver writes ``d + J x`` and the weight.
MAX_UNKNOWNS = 6
DISTANCE, BOUND, PRECISION, RESIDUAL, WEIGHT, SOLVER_ROWS = range(MAX_UNKNOWNS, MAX_UNKNOWNS + 6)


@kernel
def solve_with_prior(
    table: Array,
    count: int,
    prior: Array,
    offset: Array,
    gate: float,
    c: float,
    max_iterations: int,
    tolerance: float,
    x: Array,
    information: Array,
) -> tuple[int, float]:
    """Solve from (D,) `x` for the first `count` columns; `prior` is A, and `offset` is e.

    Leaves the answer in `x`, and the residuals' (D, D) share of the Hessian in `information`.
    Returns the number of iterations, and the last norm of psi.
    """
    size, iterations, psi = len(x), 0, math.inf
    system, weighted = np.empty((size, size + 1)), np.empty(count)
    _reweigh(table, count, c, x)
    root = _prior_root_weight(prior, offset, x, c * c * gate)
    while iterations < max_iterations and psi > tolerance:
        for a in range(size):
            for i in range(count):
                weighted[i] = table[WEIGHT, i] * table[PRECISION, i] * table[a, i]
            system[a, size] = _dot(weighted, table, DISTANCE)
            for b in range(a, size):
                information[a, b] = information[b, a] = _dot(weighted, table, b)
            for b in range(size):
                system[a, b] = information[a, b] + root * root * prior[a, b]
                system[a, size] += root * root * prior[a, b] * offset[b]
        _eliminate(system, x)
        earlier, root = root, _prior_root_weight(prior, offset, x, c * c * gate)
        change = _reweigh(table, count, c, x) + (earlier / root - 1.0) ** 2
        iterations, psi = iterations + 1, math.sqrt((1.0 + c**8) * change)
    return iterations, psi


@helper
def _dot(weighted: Array, table: Array, row: int) -> float:
    total = 0.0
    for i in range(len(weighted)):
        total += weighted[i] * table[row, i]
    return total


@helper
def _reweigh(table: Array, count: int, c: float, x: Array) -> float:
    """Set beta and mu at x, as `point_to_plane` does; return ``sum (mu h - 1)^2``."""
    for i in range(count):
        table[RESIDUAL, i] = table[DISTANCE, i]
    for a in range(len(x)):
        step = x[a]
        for i in range(count):
            table[RESIDUAL, i] += step * table[a, i]
    change = 0.0
    for i in range(count):
        h_over_c2 = 1.0 + (table[RESIDUAL, i] / (c * table[BOUND, i])) ** 2
        change += (math.sqrt(table[WEIGHT, i]) * h_over_c2 - 1.0) ** 2
        table[WEIGHT, i] = 1.0 / (h_over_c2 * h_over_c2)
    return change


@helper
def _prior_root_weight(prior: Array, offset: Array, x: Array, threshold: float) -> float:
    squared = 0.0
    for a in range(len(x)):
        for b in range(len(x)):
            squared += (offset[a] + x[a]) * prior[a, b] * (offset[b] + x[b])
    return 1.0 / (1.0 + squared / threshold)


@helper
def _eliminate(system: Array, x: Array) -> None:
    """Solve ``H x = -g`` for `system` (H, g) by Gauss-Jordan elimination, which overwrites it."""
    size = len(x)
    for i in range(size):
        system[i, i] *= 1.0 + 1e-12  # Rounding must not cancel a direction that only A holds.
    for i in range(size):
        for k in range(size):
            factor = system[k, i] / system[i, i] if k != i else 0.0
            for column in range(size + 1):
                system[k, column] -= factor * system[i, column]
    for i in range(size):
        x[i] = -system[i, size] / system[i, i]
