"""The compiled point-to-plane solver is the paper's Algorithm 1."""

import numpy as np
import pytest

from fracgm_ros import solve_geman_mcclure
from fracgm_ros.solver.point_to_plane import (
    DISTANCE,
    JACOBIAN,
    SOLVER_ROWS,
    WEIGHT,
    solve_point_to_plane,
)


def problem(seed, count=400):
    """Return a table of planes with 30% outliers, and the motion that puts the rest on them."""
    rng = np.random.default_rng(seed)
    normals, points = rng.normal(size=(2, count, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    table, truth = np.ones((SOLVER_ROWS, count)), rng.normal(0, 0.02, 6)
    table[JACOBIAN] = np.hstack([normals, np.cross(points, normals)]).T
    table[DISTANCE] = rng.normal(0, 0.005, count) - truth @ table[JACOBIAN]
    table[DISTANCE, : count * 3 // 10] += rng.uniform(0.1, 1, count * 3 // 10)
    return table, truth


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("c", "limit"), [(1.0, 1), (1.0, 3), (1.0, 100), (0.7, 100), (2.0, 100)])
def test_it_takes_the_steps_of_the_general_solver(seed, c, limit):
    table, _ = problem(seed)
    residuals = table[JACOBIAN].T.copy(), -table[DISTANCE]
    general = solve_geman_mcclure(residuals, np.zeros(6), c, 0.03, limit, 1e-6, history=True)
    motion = np.zeros(6)
    iterations, psi = solve_point_to_plane(table, 400, 0.03, c, limit, 1e-6, np.zeros(6), motion)
    assert iterations == general.iterations
    assert psi == pytest.approx(general.history[-1].psi, rel=1e-4)
    np.testing.assert_allclose(motion, general.x, atol=1e-11)
    np.testing.assert_allclose(table[WEIGHT], general.weights, atol=1e-9)


def test_outliers_do_not_pull():
    table, truth = problem(0)
    motion = np.zeros(6)
    solve_point_to_plane(table, 400, 0.03, 1.0, 100, 1e-6, np.zeros(6), motion)
    np.testing.assert_allclose(motion, truth, atol=2e-3)


def test_a_direction_that_no_plane_faces_stays():
    table, _ = problem(0)
    table[0] = 0.0
    motion = np.zeros(6)
    solve_point_to_plane(table, 400, 0.03, 1.0, 100, 1e-6, np.full(6, 1e-3), motion)
    assert motion[0] == 0 and np.isfinite(motion).all() and motion[1:].any()
