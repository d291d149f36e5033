"""Wrong, degenerate and unusual input, for both solvers and every method."""

import re
from functools import partial

import numpy as np
import pytest

from fracgm_ros import solve_registration, solve_rotation

POINTS = np.random.default_rng(0).normal(size=(10, 3))
LINE = np.linspace(-1, 1, 30)[:, None] * (1, 2, 3)


@pytest.fixture(params=["rigid", "linear", "decoupled"])
def method(request):
    return request.param


@pytest.fixture(params=[solve_registration, solve_rotation])
def solve(request, method):
    return partial(request.param, method=method)


@pytest.mark.parametrize("solver", [solve_registration, solve_rotation])
@pytest.mark.parametrize(
    ("name", "value", "quoted"),
    [
        ("source", POINTS[:, :1], "(10, 1)"),
        ("target", POINTS.T, "(3, 10)"),
        ("target", POINTS[:7], "10 and 7"),
        ("c", 0, "got 0"),
        ("c", -2.5, "-2.5"),
        ("c", np.nan, "nan"),
        ("c", "1", "'1'"),
        ("noise_bound", 0.0, "0.0"),
        ("noise_bound", np.inf, "inf"),
        ("noise_bound", [0.1] * 9 + [-3], "-3.0 in row 9"),
        ("noise_bound", [0.1] * 4, "(4,)"),
        ("max_iterations", 0, "got 0"),
        ("max_iterations", 2.5, "2.5"),
        ("tolerance", -1, "-1"),
        ("method", "gnc", "'gnc'"),
        ("initial", np.eye(2), "(2, 2)"),
        ("initial", np.diag([1, 1, -1, 1]), "-1.0"),
        ("initial", np.diag([2, 2, 2, 1]), "2.0"),
    ],
)
def test_a_wrong_argument_is_named_and_quoted(solver, name, value, quoted):
    with pytest.raises(ValueError, match=f"{name}.*{re.escape(quoted)}"):
        solver(**{"source": POINTS, "target": POINTS, name: value})


def test_rows_that_are_not_finite_get_no_weight_and_keep_their_place(solve, problem):
    p = problem(0, shift=0)
    bound = np.full(200, 0.1)
    p.source[0, 1], p.target[7], p.target[50, 2], bound[199] = np.nan, np.inf, -1e300, np.nan
    bad = [0, 7, 50, 199]
    solution = solve(p.source, p.target, noise_bound=bound)
    without = solve(np.delete(p.source, bad, 0), np.delete(p.target, bad, 0))
    assert not solution.weights[bad].any()
    np.testing.assert_allclose(np.delete(solution.weights, bad), without.weights, atol=1e-6)
    assert solution.cost == pytest.approx(without.cost)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (LINE, LINE[:, ::-1]),
        (LINE, LINE + np.random.default_rng(1).normal(0, 0.01, (30, 3))),
        LINE + np.random.default_rng(2).normal(0, 0.01, (2, 30, 3)),
        (LINE.astype(np.float32), LINE.astype(np.float32)),
        (np.full((9, 3), 0.7), np.full((9, 3), 0.7)),
        (POINTS, np.zeros((10, 3))),
        (np.zeros((10, 3)), POINTS),
        (POINTS[:1], POINTS[:1]),
        (POINTS[:0], POINTS[:0]),
        (POINTS * np.nan, POINTS),
    ],
)
def test_degenerate_points_are_reported_with_a_proper_rotation(solve, source, target):
    solution = solve(source, target)
    assert solution.degenerate
    assert not solution.converged
    assert np.isfinite([*solution.transform.ravel(), *solution.weights, solution.cost]).all()
    assert np.linalg.det(solution.rotation) == pytest.approx(1)


def test_a_mirror_image_gives_a_rotation(solve):
    assert np.linalg.det(solve(POINTS, POINTS * (1, 1, -1)).rotation) == pytest.approx(1)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.float32,
        np.int16,
        np.asfortranarray,
        lambda points: np.repeat(points, 2, axis=0)[::2],
        lambda points: np.broadcast_to(points, points.shape),
        lambda points: points.astype(">f8"),
    ],
)
def test_any_kind_of_array_gives_the_same_answer(solve, convert):
    source = np.round(100 * POINTS)
    target = source[:, [1, 2, 0]]
    expected = solve(source, target).transform
    np.testing.assert_array_equal(solve(convert(source), convert(target)).transform, expected)
    np.testing.assert_allclose(expected[:3, :3], np.eye(3)[[1, 2, 0]], atol=1e-9)


def test_inputs_are_not_modified(solve, problem):
    p = problem(0)
    p.source[3] = np.nan
    arguments = {"source": p.source, "target": p.target, "initial": p.truth}
    arguments["noise_bound"] = np.full(200, 0.1)
    before = {name: value.copy() for name, value in arguments.items()}
    solve(**arguments)
    np.testing.assert_equal(arguments, before)
