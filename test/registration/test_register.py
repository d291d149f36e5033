"""`register` on simulated scans, whose truth is exact."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.registration.simulated import SCENES, noisy_pair
from fracgm_ros import register
from fracgm_ros.geometry import invert, pose_error, rigid, transform_points
from fracgm_ros.registration import search


@pytest.fixture(scope="module")
def room():
    return noisy_pair("room", 3)


@pytest.fixture(scope="module")
def plain(room):
    return register(*room[:2])


def assert_right(result, truth):
    angle, distance = pose_error(result.transform, truth)
    assert result.accepted, result.reason
    assert angle < 0.3
    assert distance < 0.05


def random_move(seed, shift):
    offset = np.random.default_rng(seed).normal(0, shift, 3)
    return rigid(Rotation.random(random_state=seed).as_matrix(), offset)


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("seed", range(3))
def test_scans_align_wherever_their_frames_lie(scene, seed):
    source, target, truth = noisy_pair(scene, seed)
    a, b = random_move(seed, (0, 5, 5e6)[seed]), random_move(seed + 9, (5e6, 0, 5)[seed])
    result = register(transform_points(a, source), transform_points(b, target))
    assert result.accepted, result.reason
    angle, distance = pose_error(invert(b) @ result.transform @ a, truth)
    assert angle < 0.3
    assert distance < 0.05


def test_the_result_describes_itself(room, plain):
    assert_right(plain, room[2])
    ends = plain.matches[plain.inliers]
    gaps = np.linalg.norm(transform_points(room[2], ends[:, 0]) - ends[:, 1], axis=1)
    assert len(gaps) > 30
    assert gaps.max() < 6 * plain.noise_bound
    assert 0.4 < plain.overlap <= 1
    assert 0 < plain.rmse < plain.voxel_size < 0.5
    stages = dict(plain.timings)
    assert 0 < sum(stages.values()) - stages["total"] <= stages["total"]


@pytest.mark.parametrize("method", ["rigid", "linear", "decoupled"])
@pytest.mark.parametrize("pruning", ["greedy", "max_clique"])
def test_every_solver_and_pruning(room, method, pruning):
    result = register(*room[:2], method=method, pruning=pruning, clique_time_limit=0.2)
    assert_right(result, room[2])
    assert (result.clique_proven is None) == (pruning == "greedy")


def test_no_pruning_suffices_where_many_matches_are_right():
    source, target, truth = noisy_pair("hills", 0)
    assert_right(register(source, target, pruning="none"), truth)


@pytest.mark.parametrize("threads", [1, 3])
def test_the_thread_count_changes_no_bit(room, threads):
    unrelated = noisy_pair("room", 4)[0]  # runs every round
    for source in room[0], unrelated:
        a, b = (
            register(source, room[1], 0.3, threads=2),
            register(source, room[1], 0.3, threads=threads),
        )
        assert (a.transform == b.transform).all()
        assert (a.covariance == b.covariance).all()
        assert (a.confidence, a.reason) == (b.confidence, b.reason)


def test_millimetres_give_the_same_answer(room, plain):
    result = register(1000 * room[0], 1000 * room[1])
    assert result.voxel_size == pytest.approx(1000 * plain.voxel_size)
    assert result.confidence == pytest.approx(plain.confidence, abs=1e-3)
    np.testing.assert_allclose(
        result.transform[:3] / [1, 1, 1, 1000], plain.transform[:3], atol=1e-4
    )


@pytest.mark.parametrize("junk", [1e9, -1e38, np.nan, np.inf, 0.0])
def test_a_stray_or_invalid_point_changes_nothing(room, plain, junk):
    source, target = (np.insert(cloud, [0, 500], junk, axis=0) for cloud in room[:2])
    assert (register(source, target).transform == plain.transform).all()


def test_lists_float32_and_views_work_and_stay_unchanged(room):
    source = np.asfortranarray(room[0], np.float32)
    source.flags.writeable = False
    target = room[1].copy()
    assert_right(register(source, target[::2].tolist()), room[2])
    assert_right(register(source[::-1], target), room[2])
    assert (target == room[1]).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_guess_does_no_harm(room, plain, seed):
    result = register(*room[:2], initial=random_move(seed, 2))
    assert (result.transform == plain.transform).all()
    assert result.accepted


def test_a_guess_is_refined_where_no_features_match(room, monkeypatch):
    monkeypatch.setattr(search, "match", lambda *_: np.zeros((2, 2), int))
    assert "fewer than three matches" in register(*room[:2]).reason
    guess = room[2] @ rigid(Rotation.from_euler("z", 0.03).as_matrix(), (0.3, -0.2, 0.1))
    assert_right(register(*room[:2], initial=guess), room[2])


def test_ranges_count_from_the_given_sensor(room):
    far = np.array([900.0, 0, 0])
    assert "too few points" in register(room[0] + far, room[1], max_range=30).reason
    result = register(room[0] + far, room[1], max_range=30, source_origin=far)
    assert result.accepted
    assert max(pose_error(result.transform @ rigid(None, far), room[2])) < 0.1


@pytest.mark.parametrize(
    ("arguments", "quoted"),
    [
        ({"source": np.zeros((5, 1))}, r"source .*\(5, 1\)"),
        ({"target": "scan.ply"}, "target"),
        ({"voxel_size": -1}, "voxel_size .*-1"),
        ({"voxel_size": np.nan}, "voxel_size .*nan"),
        ({"initial": 2 * np.eye(4)}, r"initial .*2\.0"),
        ({"source_origin": [0, 0]}, r"source_origin .*\[0, 0\]"),
        ({"noise_bond": 1}, "did you mean 'noise_bound'"),
    ],
)
def test_wrong_arguments_are_quoted(room, arguments, quoted):
    with pytest.raises(ValueError, match=quoted):
        register(**{"source": room[0], "target": room[1], **arguments})
