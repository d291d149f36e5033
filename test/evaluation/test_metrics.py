import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fracgm_ros.evaluation.frames import poses_at, trajectory
from fracgm_ros.evaluation.merged_map import MAP_POINTS, MergedMap
from fracgm_ros.evaluation.metrics import known, trajectory_errors
from fracgm_ros.geometry import rigid


def random_steps(count, size, seed):
    rng = np.random.default_rng(seed)
    turns = Rotation.from_rotvec(rng.normal(0, size / 5, (count, 3))).as_matrix()
    return np.array([rigid(turn, rng.normal(0, size, 3)) for turn in turns])


def chained(steps):
    poses = [steps[0]]
    for step in steps[1:]:
        poses.append(poses[-1] @ step)
    return np.array(poses)


@pytest.mark.parametrize("seed", range(3))
def test_errors_agree_with_evo(seed):
    evo = pytest.importorskip("evo.core.metrics")
    from evo.core.trajectory import PosePath3D

    steps = random_steps(60, 1.0, seed)
    truth = rigid(None, [5e5, 5e6, 300]) @ chained(steps)
    estimates = chained(steps @ random_steps(60, 0.02, seed + 9))
    estimates[[7, 8, 30]] = truth[[0, 41]] = np.nan
    ours = trajectory_errors(estimates, truth, np.zeros(60))

    def theirs(metric, relation, align):
        rows = known(estimates) & known(truth)
        reference, estimate = (PosePath3D(poses_se3=list(p[rows])) for p in (truth, estimates))
        getattr(estimate, align)(reference)
        computed = metric(evo.PoseRelation[relation])
        computed.process_data((reference, estimate))
        return computed.error

    for values, expected in [
        (ours.ape[:, 0], theirs(evo.APE, "translation_part", "align")),
        (ours.ape_from_origin[:, 0], theirs(evo.APE, "translation_part", "align_origin")),
        (ours.ape_from_origin[:, 1], theirs(evo.APE, "rotation_angle_deg", "align_origin")),
        (ours.rpe[:, 0], theirs(evo.RPE, "translation_part", "align")),
        (ours.rpe[:, 1], theirs(evo.RPE, "rotation_angle_deg", "align")),
    ]:
        assert expected.max() > 0.01
        np.testing.assert_allclose(values[np.isfinite(values)], expected, rtol=0, atol=1e-6)


def test_each_stretch_after_a_restart_is_aligned_on_its_own():
    truth = chained(random_steps(20, 1.0, 0))
    estimates = np.concatenate([truth[:10], np.linalg.inv(truth[10]) @ truth[10:]])
    errors = trajectory_errors(estimates, truth, np.arange(20) // 10)
    assert errors.ape[:, 0].max() < 1e-9
    assert np.flatnonzero(np.isnan(errors.rpe[:, 0])).tolist() == [0, 10]


def test_poses_are_interpolated_but_not_made_up():
    def exp(time):
        return rigid(Rotation.from_euler("z", 3 + time).as_matrix(), [2 * time, 0, 0])

    stamps = np.array([0.3, 0.0, 0.1, 0.2, 0.2, 5.0])
    track = trajectory(stamps, np.array([exp(stamp) for stamp in stamps]))
    asked = np.array([0.0, 0.137, 0.3, 5.0005, -0.05, 2.0, 5.1, np.nan])
    poses = poses_at(track, asked)
    np.testing.assert_allclose(poses[:4], [exp(t) for t in (0, 0.137, 0.3, 5)], atol=1e-12)
    assert not known(poses[4:]).any()


@pytest.mark.parametrize("clouds", [10, 1000])
def test_the_merged_map_is_bounded_and_has_a_share_of_every_cloud(clouds):
    merged, points = MergedMap(clouds), np.random.default_rng(0).uniform(0.1, 0.9, (50_000, 3))
    points[::7], points[1::7] = np.nan, 0
    for index in range(clouds):
        merged.add(points, rigid(None, [index, 0, 0]))
    assert merged.points[:, 1].min() >= 0.1
    assert np.bincount(merged.points[:, 0].astype(int)).tolist() == [MAP_POINTS // clouds] * clouds
