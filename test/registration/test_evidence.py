"""The measures behind the verdict, the fit of their weights, and the last refinement."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.datasets import Pair
from benchmarks.registration.all_pairs import chained_poses, unlisted_pairs
from benchmarks.registration.regression import fit_model
from benchmarks.registration.traces import Step
from fracgm_ros import register
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.consensus.matches import Matches
from fracgm_ros.geometry import exp, invert, pose_error, transform_points
from fracgm_ros.registration.preparation import prepare_pair
from fracgm_ros.settings import Settings
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import street
from fracgm_ros.solver.arguments import make_rows
from fracgm_ros.validation.detail import find_detail
from fracgm_ros.validation.evidence import Evidence
from fracgm_ros.validation.weights import MODEL


def corner(seed, balls=()):
    """Three 3 m walls that meet, seen from inside, and balls of radius 0.25 m."""
    rng = np.random.default_rng(seed)
    walls = [rng.uniform(0, 3, (15_000, 3)) * (np.arange(3) != axis) for axis in range(3)]
    shell = rng.normal(size=(1500, 3))
    shell *= 0.25 / np.linalg.norm(shell, axis=1, keepdims=True)
    points = np.vstack([*walls, *(shell + centre for centre in balls)]) - 2.5
    return points + rng.normal(0, 0.005, points.shape)


def detail_of(balls):
    settings = Settings(voxel_size=0.05)
    pair = prepare_pair(*(Scan(corner(seed, balls), settings) for seed in (0, 1)), settings)
    fit = pair.align_coarsely(pair.centred(np.eye(4))[None], 0, 10**6, [0.5])
    return find_detail(fit, 0.05, 3)


def test_the_edges_of_a_bare_corner_are_no_detail():
    assert detail_of([]).size < 10


def test_detail_is_the_surface_off_the_planes_and_knows_its_extent():
    found = detail_of([(0.5, 0.5, 2.5), (2.5, 0.5, 0.5)])
    assert found.size == pytest.approx(2 * 4 * np.pi * 5**2, rel=0.5)  # two balls, in voxels
    assert found.extent == pytest.approx(np.hypot(np.sqrt(2), 0.25) / 0.05, rel=0.1)


def test_the_supports_of_many_poses_equal_each_one_alone():
    rng = np.random.default_rng(0)
    source = rng.uniform(-1, 1, (300, 3))
    target = source + rng.normal(0, 0.05, source.shape)
    matches = Matches(make_rows(source, target, rng.uniform(0.02, 0.1, 300)))
    poses = np.array([exp(twist) for twist in rng.normal(0, 0.05, (6, 6))])
    expected = [matches.support(matches.residuals(pose)) for pose in poses]
    np.testing.assert_allclose(matches.supports(poses), expected)


def test_the_regression_recovers_the_probabilities_that_made_its_data():
    rng, traces, true = np.random.default_rng(0), [], []
    for factors in np.exp(rng.normal(0, 0.7, (3000, 7))):
        support, detail, extent, corner, ratio, *shares = factors * (25, 30, 5, 50, 0.2, 0.05, 0.05)
        evidence = Evidence(support, 0.3, 900, detail, extent, corner, 0, ratio, shares, False)
        true.append(expit(sum(MODEL.log_odds(evidence.terms))))
        traces.append([Step(0, 0.0 if rng.random() < true[-1] else 5.0, False, evidence)])
    model = fit_model(traces)
    fitted = [expit(sum(model.log_odds(step.evidence.terms))) for (step,) in traces]
    assert np.abs(np.subtract(fitted, true)).mean() < 0.03


def test_poses_are_chained_along_links_in_either_direction():
    poses = [exp(twist) for twist in np.random.default_rng(0).normal(size=(6, 6))]
    links = [
        Pair("", Path(str(j)), Path(str(i)), invert(poses[i]) @ poses[j])
        for i, j in [(0, 1), (2, 1), (2, 3), (4, 5)]
    ]
    first, second = chained_poses(links)
    assert (len(first), len(second)) == (4, 2)
    np.testing.assert_allclose(first[Path("3")], invert(poses[0]) @ poses[3], atol=1e-9)


def test_fragments_that_share_only_their_style_are_rejected(data):
    """Each of these was once accepted as a corner on a similar corner."""
    pairs = unlisted_pairs()
    for pair in [pairs[i] for i in (1153, 1206, 1278, 1354, 1382, 2348, 3413, 3517)]:
        result = register(pair.source, pair.target, pair.voxel_size)
        assert not result.accepted or pair.is_right(result.transform)


@pytest.mark.parametrize("sparse_is_source", [True, False])
def test_a_sparse_scan_is_refined_on_a_dense_map(sparse_is_source):
    scene, rng = street(40, 3), np.random.default_rng(0)
    poses = scene.route(np.array([9.0, 0, 6, 12, 18]))
    dense = np.vstack([transform_points(T, Lidar(64, 1500).scan(scene, T)) for T in poses[1:]])
    sparse = rng.permutation(Lidar().scan(scene, poses[0]))[:2000]
    result = register(*((sparse, dense) if sparse_is_source else (dense, sparse)))
    found = result.transform if sparse_is_source else invert(result.transform)
    assert result.accepted, result.reason
    assert pose_error(found, poses[0])[1] < 0.02
