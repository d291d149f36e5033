"""FracGM with a prediction as one of its terms, against SciPy on the same cost."""

import numpy as np
import pytest
from scipy.optimize import minimize

from fracgm_ros.solver import with_prior

BOUND, GATE = 0.1, 16.0


def solved(jacobian, distances, precisions, prior, offset):
    count, size = jacobian.shape
    table = np.ones((with_prior.SOLVER_ROWS, count))
    table[:size], table[with_prior.DISTANCE] = jacobian.T, distances
    table[with_prior.BOUND], table[with_prior.PRECISION] = BOUND, precisions
    x, information = np.zeros(size), np.zeros((size, size))
    with_prior.solve_with_prior(table, count, prior, offset, GATE, 1.0, 500, 1e-10, x, information)
    return x, information


@pytest.mark.parametrize("seed", range(5))
def test_it_ends_at_the_minimum_of_its_cost(seed):
    rng = np.random.default_rng(seed)
    jacobian, truth = rng.normal(size=(80, 6)), rng.normal(0, 0.02, 6)
    distances = rng.normal(0, 0.01, 80) - jacobian @ truth
    distances[:24] = rng.uniform(-3, 3, 24)
    precisions, root = rng.uniform(50, 200, 80), rng.normal(0, 20, (6, 6))
    prior, offset = root @ root.T, rng.normal(0, 0.02, 6)

    def cost(x):
        squares = ((distances + jacobian @ x) / BOUND) ** 2
        surprise = (offset + x) @ prior @ (offset + x) / GATE
        scan = np.sum(precisions * BOUND**2 * squares / (squares + 1))
        return scan + GATE * surprise / (surprise + 1)

    x, _ = solved(jacobian, distances, precisions, prior, offset)
    np.testing.assert_allclose(x, minimize(cost, truth, tol=1e-12).x, atol=1e-6)


def test_the_prior_holds_what_is_free_and_yields_where_it_is_contradicted():
    jacobian = np.tile([1.0, 0.0], (50, 1))
    scan = jacobian, np.full(50, -0.05), np.full(50, 1e4)
    x, information = solved(*scan, np.diag([1e6, 1e2]), np.array([1.0, -0.3]))
    np.testing.assert_allclose(x, (0.05, 0.3), atol=1e-6)
    np.testing.assert_allclose(information, np.diag([5e5, 0]), rtol=1e-6)
