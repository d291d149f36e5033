import numpy as np
import pytest

from fracgm_ros import register_correspondences
from fracgm_ros.registration.result import UNKNOWN_VARIANCE

each_pruning = pytest.mark.parametrize("pruning", ["greedy", "max_clique", "none"])
each_bound = pytest.mark.parametrize("noise_bound", [0.1, None])


def rejection(source, target, *arguments, **settings):
    """Return the reason for a result that must be a well-formed rejection."""
    result = register_correspondences(source, target, *arguments, **settings)
    assert not result.accepted
    assert 0 <= result.confidence < 0.5
    assert np.isfinite(result.transform).all()
    assert np.linalg.det(result.transform) == pytest.approx(1)
    assert (np.diag(result.covariance) == UNKNOWN_VARIANCE).all()
    return result.reason


def together(*problems):
    return np.concatenate([problem.rows for problem in problems], axis=1)


@each_pruning
@each_bound
@pytest.mark.parametrize("count", [3, 6, 30, 300])
def test_wrong_matches_alone(matched, pruning, noise_bound, count):
    for seed in range(10):
        assert ";" in rejection(*matched(seed, 0, count).rows, noise_bound, pruning=pruning)


def test_repeating_wrong_matches_adds_no_evidence(matched):
    assert "chance" in rejection(*np.tile(matched(0, 0, 100).rows, (1, 20, 1)))


@each_bound
def test_shuffled_points_of_one_surface(matched, noise_bound):
    source, target = matched(0, 1000, shape=(1, 1, 0)).rows
    assert "chance" in rejection(source, target[::-1], noise_bound)


@each_pruning
@each_bound
@pytest.mark.parametrize("wrong", [0, 200])
@pytest.mark.parametrize("shape", [(1, 0, 0), (1, 0.005, 0.005)])
def test_inliers_on_a_line(matched, pruning, noise_bound, wrong, shape):
    for seed in range(5):
        rows = matched(seed, 80, wrong, shape=shape).rows
        assert "collinear" in rejection(*rows, noise_bound, pruning=pruning)


@each_pruning
@each_bound
@pytest.mark.parametrize("wrong", [0, 200])
def test_inliers_at_one_point(matched, pruning, noise_bound, wrong):
    rejection(*matched(0, 80, wrong, shape=(0, 0, 0)).rows, noise_bound, pruning=pruning)


def test_a_few_right_matches_off_the_line_settle_it(matched):
    m = matched(0, 80, 200, shape=np.where(np.arange(80)[:, None] < 75, (1, 0, 0), 1))
    assert m.is_solved_by(register_correspondences(*m.rows))


@each_pruning
@each_bound
@pytest.mark.parametrize("wrong", [0, 200])
def test_two_poses_need_a_clear_winner(matched, pruning, noise_bound, wrong):
    first = matched(0, 100, wrong)
    tie, clear = together(first, matched(1, 100)), together(first, matched(1, 50))
    assert "ambiguous" in rejection(*tie, noise_bound, pruning=pruning)
    assert first.is_solved_by(register_correspondences(*clear, noise_bound, pruning=pruning))


def test_two_small_groups_among_many_outliers_are_both_found(matched):
    for seed in range(5):
        assert "ambiguous" in rejection(*together(matched(seed, 25, 2000), matched(9, 25)))


@pytest.mark.parametrize(
    "points", [np.empty((0, 3)), np.eye(2, 3), np.full((9, 3), np.nan), np.ones((9, 3))]
)
def test_fewer_than_three_matches(points):
    assert "fewer than three" in rejection(points, points)


@each_pruning
def test_another_unit(matched, pruning):
    source, target = matched(0, 12).rows
    rejection(source, 1000 * target, pruning=pruning)


@each_pruning
@each_bound
def test_a_flipped_axis(matched, pruning, noise_bound):
    source, target = matched(0, 300, 100, shape=(1, 1, 0.2)).rows
    assert "mirror" in rejection(source * (1, -1, 1), target, noise_bound, pruning=pruning)


def test_min_confidence_is_the_threshold(matched):
    rows = together(matched(0, 100), matched(1, 80))
    confidence = register_correspondences(*rows).confidence
    assert 0.1 < confidence < 0.9
    assert register_correspondences(*rows, min_confidence=confidence - 0.01).accepted
    assert not register_correspondences(*rows, min_confidence=confidence + 0.01).accepted


def test_precise_rows_break_a_tie(matched):
    precise = matched(0, 100, noise=0.002)
    rows = together(precise, matched(1, 100, noise=0.002))
    assert precise.is_solved_by(
        register_correspondences(*rows, sigma=np.repeat([0.002, 0.05], 100))
    )
