"""In every mode FracGM gives the pose, and each of its four parameters acts on it."""

from functools import cache

import numpy as np
import pytest

from benchmarks.registration.simulated import noisy_pair
from fracgm_ros import Odometry, align, register, register_correspondences
from fracgm_ros.consensus import matches
from fracgm_ros.geometry import rigid
from fracgm_ros.icp import fine
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import room
from fracgm_ros.solver.with_prior import solve_with_prior
from fracgm_ros.tracking import alignment

pair = cache(lambda: noisy_pair("room", 3))
scans = cache(lambda: list(drive(room(), 2, Lidar(columns=512, noise=0.02))))


def of_pair(**settings):
    return register(*pair()[:2], **settings)


def of_guess(**settings):
    return align(*pair()[:2], rigid(None, 0.1) @ pair()[2], **settings)


def of_stream(**settings):
    odometry = Odometry(**settings)
    return [odometry.add(scan.points, scan.stamp) for scan in scans()][-1].registration


def of_matches(noise_bound=0.05, **settings):
    rng = np.random.default_rng(0)
    source = rng.uniform(-1, 1, (300, 3))
    target = source + 1 + rng.normal(0, 0.02, source.shape)
    target[150:] = rng.permutation(target[150:])
    return register_correspondences(source, target, noise_bound, **settings)


MODES = [of_pair, of_guess, of_stream, of_matches]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "change", [{"c": 0.5}, {"noise_bound": 0.03}, {"max_iterations": 1}, {"tolerance": 100.0}]
)
def test_each_parameter_moves_the_pose(mode, change):
    usual, changed = mode(), mode(**change)
    assert usual.accepted and usual.converged and usual.iterations > 1
    assert np.abs(changed.transform - usual.transform).max() > 1e-6


@pytest.mark.parametrize("mode", MODES)
def test_the_limits_bound_the_iterations(mode):
    cut = mode(max_iterations=2)
    assert (cut.iterations, cut.converged) == (2, False)
    assert mode(tolerance=1e-2).iterations < mode(tolerance=1e-9).iterations


@pytest.mark.parametrize("mode", MODES)
def test_the_solver_has_the_last_word(mode, monkeypatch):
    """If the solver's answer is shifted by 4 mm, so is the result: nothing aligns after it."""
    usual, solve_planes, solve_rows = mode(), fine.solve_point_to_plane, matches.solve_rows

    def shifted_planes(*arguments):
        outcome = solve_planes(*arguments)
        if outcome[1] <= 1e-6:
            arguments[-1][2] += 0.004
        return outcome

    def shifted_rows(*arguments):
        solution = solve_rows(*arguments)
        solution.transform[2, 3] += 0.004
        return solution

    def shifted_with_prior(*arguments):
        outcome = solve_with_prior(*arguments)
        if outcome[1] <= 1e-6:
            arguments[-2][2] += 0.004
        return outcome

    monkeypatch.setattr(alignment, "solve_with_prior", shifted_with_prior)
    monkeypatch.setattr(fine, "solve_point_to_plane", shifted_planes)
    monkeypatch.setattr(matches, "solve_rows", shifted_rows)
    assert mode().transform[2, 3] - usual.transform[2, 3] == pytest.approx(0.004, abs=0.001)
