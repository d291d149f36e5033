import tracemalloc

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fracgm_ros import register_correspondences
from fracgm_ros.geometry import pose_error, rigid, transform_points

UTM = np.array([500_000.0, 5_000_000.0, 300.0])


@pytest.mark.parametrize("method", ["rigid", "linear", "decoupled"])
@pytest.mark.parametrize("pruning", ["greedy", "max_clique", "none"])
@pytest.mark.parametrize("noise_bound", [0.05, None])
def test_every_pruning_and_method(matched, pruning, method, noise_bound):
    m = matched(0, 120, 180)
    result = register_correspondences(*m.rows, noise_bound, pruning=pruning, method=method)
    assert m.is_solved_by(result)
    assert 117 <= len(result.inliers) <= 120
    assert result.inliers.max() < 120
    assert result.overlap == len(result.inliers) / 300
    assert result.rmse == pytest.approx(0.01 * 3**0.5, rel=0.1)
    assert result.clique_proven is (True if pruning == "max_clique" else None)
    assert result.timings["total"] >= result.timings["consensus"] > 0


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 0)])
def test_98_percent_outliers(matched, shape):
    problems = [matched(seed, 20, 980, shape=shape) for seed in range(20)]
    assert np.mean([m.is_solved_by(register_correspondences(*m.rows)) for m in problems]) >= 0.95


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("noise_bound", [0.1, 0])
def test_three_matches_are_enough(matched, noise, noise_bound):
    m = matched(1, 3, noise=noise)
    assert m.is_solved_by(register_correspondences(*m.rows, noise_bound))


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize("noise", [1e-4, 0.003, 0.03])
def test_an_automatic_bound_follows_the_noise_in_any_unit(matched, unit, noise):
    m = matched(0, 200, 800, noise)
    result = register_correspondences(unit * m.rows[0], unit * m.rows[1], None)
    assert result.accepted
    assert pose_error(result.transform, m.truth)[0] < 20 * noise
    assert 3 < result.noise_bound / (unit * noise) < 5


def test_far_from_the_origin_with_missing_points_at_zero(matched):
    m = matched(0, 50, 950)
    source, target = m.rows[0] + UTM, m.rows[1] + UTM
    source[700:] = target[600:900] = 0
    result = register_correspondences(source, target)
    assert result.accepted
    assert np.abs(transform_points(result.transform, source[:50]) - target[:50]).max() < 0.05
    np.linalg.cholesky(result.covariance)


def test_inliers_are_the_callers_row_numbers(matched):
    source, target = matched(0, 30, 30).rows
    source[2], target[5, 1], target[40] = np.nan, np.inf, 3e38
    source[59], target[59] = source[0], target[0]
    before = source.copy(), target.copy()
    result = register_correspondences(source, target)
    assert result.inliers.tolist() == [*np.delete(np.arange(30), [2, 5]), 59]
    np.testing.assert_array_equal(result.matches, np.stack(before, axis=1))
    np.testing.assert_equal((source, target), before)


@pytest.mark.parametrize("argument", ["sigma", "noise_bound"])
def test_precise_rows_outweigh_biased_ones(matched, argument):
    m = matched(0, 200, 100, noise=1e-4)
    m.rows[1][40:200] += 0.03
    sigma = np.where(np.arange(300) < 40, 0.001, 0.1)
    sigma[0] = np.nan
    weighted = register_correspondences(*m.rows, **{argument: sigma})
    plain = register_correspondences(*m.rows)
    assert weighted.accepted
    assert 0 not in weighted.inliers
    assert pose_error(weighted.transform, m.truth)[1] < 1e-3
    assert pose_error(plain.transform, m.truth)[1] > 0.03


@pytest.mark.parametrize("noise", [0.005, 0.04])
def test_covariance_matches_the_scatter_of_the_errors(matched, noise):
    distances = []
    for seed in range(100):
        m = matched(seed, 60, 40, noise, shape=(2, 0.5, 0.2))
        lever = rigid(None, (10, -20, 5))
        result = register_correspondences(m.rows[0] + lever[:3, 3], m.rows[1])
        truth = m.truth @ np.linalg.inv(lever)
        turn = Rotation.from_matrix(result.transform[:3, :3] @ truth[:3, :3].T).as_rotvec()
        error = np.hstack([result.transform[:3, 3] - truth[:3, 3], turn])
        distances.append(error @ np.linalg.solve(result.covariance, error))
    assert 4.3 < np.median(distances) < 7  # chi-squared with 6 degrees of freedom: 5.35


def test_neither_threads_nor_row_order_change_the_result(matched):
    source, target = matched(0, 30, 1500).rows
    expected = register_correspondences(source, target, threads=1)
    for threads, step in [(3, 1), (2, -1)]:
        result = register_correspondences(source[::step], target[::step], threads=threads)
        np.testing.assert_array_equal(result.transform, expected.transform)
        assert result.confidence == expected.confidence


def test_100000_rows_at_99_7_percent_outliers_need_no_full_graph(matched):
    m = matched(0, 300, 99_700, noise=0.003)
    tracemalloc.start()
    result = register_correspondences(*m.rows, 0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert m.is_solved_by(result)
    assert peak < 500e6  # the graph of all rows would take 1.25 GB


def test_the_authors_example(data):
    folder = data / "correspondences"
    result = register_correspondences(
        *(np.loadtxt(folder / f) for f in ("source.txt", "target.txt"))
    )
    assert result.accepted
    assert pose_error(result.transform, rigid(np.loadtxt(folder / "rotation.txt")))[0] < 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": np.zeros((4, 3))}, "5 and 4"),
        ({"source": np.zeros((5, 1))}, r"\(5, 1\)"),
        ({"noise_bound": -0.5}, "noise_bound.*-0.5"),
        ({"noise_bound": [1, 1]}, r"noise_bound.*\(2,\)"),
        ({"sigma": [1, 1, 0, 1, 1]}, "sigma must be positive, got 0.0 in row 2"),
        ({"prunning": "none"}, "did you mean 'pruning'"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        register_correspondences(**{"source": np.eye(5, 3), "target": np.eye(5, 3), **arguments})
