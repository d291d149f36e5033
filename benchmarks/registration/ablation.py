"""What FracGM contributes: the same pipeline with other estimators in its place."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.datasets import Pair, load_pairs
from benchmarks.paper.indoor import match_features
from benchmarks.tables import print_table
from fracgm_ros import register, solve_registration
from fracgm_ros.consensus import matches
from fracgm_ros.consensus.graph import compatibility_graph
from fracgm_ros.consensus.max_clique import maximum_clique
from fracgm_ros.geometry import Array, nearest_rotation, pose_error, rigid
from fracgm_ros.icp import coarse, fine
from fracgm_ros.solver.methods import solve_rows
from fracgm_ros.solver.point_to_plane import DISTANCE, JACOBIAN, solve_point_to_plane

# Every n-th pair of each set is used.
ABLATED = {"3DMatch": 10, "3DLoMatch": 10, "kitti": 1}
# The factor by which graduated non-convexity narrows its cost in each iteration (Yang et al. 2020).
GNC_FACTOR = 1.4
# Most iterations of the other estimators for one set of associations or matches.
MAX_ITERATIONS = 30

# (N,) residuals in robust scales, the iteration, and the largest first residual give (N,) weights.
Weights = Callable[[Array, int, float], Array]


def _gnc(residuals: Array, iteration: int, largest: float) -> Array:
    width = max(2 * largest**2 / GNC_FACTOR**iteration, 1.0)
    return (width / (residuals**2 + width)) ** 2


ESTIMATORS: dict[str, Weights] = {
    "least squares": lambda residuals, *_: np.ones(len(residuals)),
    "Huber": lambda residuals, *_: 1 / np.maximum(residuals, 1.0),
    "GNC": _gnc,
}


def ablation(options: Namespace) -> None:
    """Least squares, Huber and GNC in FracGM's place, and the paper's own recipe."""
    for name, every in ABLATED.items():
        pairs = load_pairs(name)[:: every * (options.every if every > 1 else 1)]
        rows = {"FracGM": _measure(pairs, _pipeline)}
        for estimator, weights in ESTIMATORS.items():
            with in_place_of_fracgm(weights):
                rows[estimator] = _measure(pairs, _pipeline)
        rows["the paper's recipe"] = _measure(pairs, _papers_recipe)
        columns = "right, %", "accepted and right, %", "median error, °", "median error, cm"
        print_table(f"{name}, {len(pairs)} pairs", columns, rows)


@contextmanager
def in_place_of_fracgm(weights: Weights) -> Iterator[None]:
    """Solve every alignment and every set of matches by reweighted least squares.

    Poses are still scored and validated as usual, so that only the estimator differs.
    """

    def planes(table: Array, count: int, sigma: float, c: float, limit: int, *rest: Any) -> Any:
        *_, damping, motion = rest
        jacobian, distances = table[JACOBIAN, :count], table[DISTANCE, :count]
        largest = np.abs(distances).max(initial=0.0) / (c * sigma)
        # GNC is a schedule: it gets all its iterations, where FracGM may get only one.
        steps = MAX_ITERATIONS if limit and weights is _gnc else min(limit, MAX_ITERATIONS)
        for iteration in range(steps if count >= 6 else 0):
            residuals = np.abs(distances + motion @ jacobian) / (c * sigma)
            weighted = jacobian * weights(residuals, iteration, largest)
            hessian = weighted @ jacobian.T
            traces = np.repeat(np.diag(hessian).reshape(2, 3).sum(axis=1), 3)
            hessian += np.diag(damping * traces + 1e-100)
            motion[:] = np.linalg.solve(hessian, -weighted @ distances)
            if (
                weights is _gnc
                and GNC_FACTOR**iteration > 2 * largest**2
                and iteration >= limit - 1
            ):
                break
        solve_point_to_plane(table, count, sigma, c, 0, *rest)  # leaves the weights for the score
        return min(limit, 1), math.inf

    def rows(table: Array, options: Any, initial: Array, method: str) -> Any:
        given, transform = matches.Matches(table), initial
        largest = given.residuals(initial).max()
        for iteration in range(MAX_ITERATIONS):
            w = weights(given.residuals(transform), iteration, largest)
            a, b = (np.average(end, axis=0, weights=w) for end in (given.source, given.target))
            rotation = nearest_rotation((given.target - b).T * w @ (given.source - a))
            transform = rigid(rotation, b - rotation @ a)
        return replace(solve_rows(table, options, initial, method), transform=transform)

    with ExitStack() as stack:
        uncompiled = coarse._align_each.py_func  # type: ignore[attr-defined]
        stack.enter_context(patch.object(coarse, "_align_each", uncompiled))
        stack.enter_context(patch.object(matches, "solve_rows", rows))
        for module in coarse, fine:
            stack.enter_context(patch.object(module, "solve_point_to_plane", planes))
        yield


def _pipeline(pair: Pair) -> tuple[Array, float]:
    result = register(pair.source, pair.target, pair.voxel_size, threads=1)
    return result.transform, result.accepted


def _papers_recipe(pair: Pair) -> tuple[Array, float]:
    """FPFH matches, their maximum clique, and the linear FracGM: no ICP, and no verdict."""
    source, target = match_features(pair)
    bound = 2 * pair.voxel_size
    members, _ = maximum_clique(compatibility_graph(source, target, bound, threads=0), 1.0)
    solution = solve_registration(source[members], target[members], 1.0, bound, method="linear")
    return solution.transform, math.nan


def _measure(pairs: list[Pair], method: Callable[[Pair], tuple[Array, float]]) -> list[float]:
    """Return recall, accepted recall, and the median errors of the right poses."""
    transforms, accepted = zip(*map(method, pairs), strict=True)
    posed = list(zip(pairs, transforms, strict=True))
    right = np.array([pair.is_right(T) for pair, T in posed])
    angle, distance = np.median(np.array([pose_error(T, p.truth) for p, T in posed])[right], axis=0)
    return [100 * right.mean(), 100 * np.mean(right * np.array(accepted)), angle, 100 * distance]
