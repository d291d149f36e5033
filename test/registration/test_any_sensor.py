"""Sparse sensors, look-alikes, stale maps and wrong units."""

import numpy as np
import pytest

from benchmarks.registration.accuracy import outcomes
from benchmarks.registration.cases import FORMS
from benchmarks.registration.made_up import LIMITS, made_up_pair
from benchmarks.registration.methods import OURS
from benchmarks.registration.simulated import noisy_pair, shape
from fracgm_ros import register, register_correspondences
from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import exp, invert, pose_error, rigid
from fracgm_ros.registration.preparation import prepare_pair
from fracgm_ros.settings import Settings
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import Scene, Solid, corridor
from fracgm_ros.validation.look_alikes import look_alikes


def is_right(result, truth):
    return truth is not None and np.less(pose_error(result.transform, truth), LIMITS).all()


@pytest.mark.parametrize(
    ("name", "fewest"),
    [
        *[("room_16", 8), ("corridor_16", 12), ("cabinet", 17), ("solid_state", 45)],
        *[("solid_state_low", 0), ("solid_state_map", 20), ("campus", 30), ("campus_map", 10)],
        *[("vehicle", 4), ("objects", 2), ("traps", 0)],
    ],
)
def test_field_recordings_with_defaults(data, name, fewest):
    found = outcomes(OURS, name, FORMS[1], 1)
    assert np.count_nonzero(found.accepted & found.right) >= fewest
    assert (found.error[found.accepted] < 2).all()


@pytest.mark.parametrize("kind", ["two lidars", "another place", "aerial"])
def test_look_alikes_are_not_accepted(kind):
    for seed in range(100, 106 if kind == "aerial" else 115):
        source, target, truth = made_up_pair(kind, seed)
        result = register(source, target)
        assert not result.accepted or is_right(result, truth), seed


@pytest.mark.parametrize("kind", ["stale map", "standing"])
def test_visitors_who_have_left_do_not_veto_a_pose(kind):
    pairs = [made_up_pair(kind, seed) for seed in range(100, 110)]
    results = [(register(source, target), truth) for source, target, truth in pairs]
    assert sum(result.accepted and is_right(result, truth) for result, truth in results) >= 9


@pytest.mark.parametrize("count", [1000, 2000])
def test_scans_of_few_points(count):
    for seed in range(4):
        source, target, truth = noisy_pair("room", seed)
        result = register(even_sample(source, count), even_sample(target, count))
        assert result.accepted and is_right(result, truth), result.reason


def test_the_look_alikes_of_a_hall_of_bays_include_the_next_bay():
    pillars = [Solid("box", (x, 1.2, 1.5), (0.3, 0.3, 1.5)) for x in np.arange(-60, 60, 4.0)]
    hall = Scene([*corridor().solids, *pillars], corridor().route, 1.0)
    scans = [Scan(Lidar(64).scan(hall, rigid(None, (x, 0, 1))), Settings()) for x in (1.5, 2.5)]
    pair = prepare_pair(*scans, Settings(voxel_size=0.12))
    poses = look_alikes(pair, pair.centred(rigid(None, (-1, 0, 0))))
    errors = np.array([pose_error(pair.uncentred(T), rigid(None, (3, 0, 0))) for T in poses])
    assert np.less(errors, (1, 0.3)).all(axis=1).any()


def test_an_outline_bounds_a_box_that_slides_along_its_faces():
    floor = Solid("box", (0, 0, -1), (50, 50, 1))
    scene = Scene([floor, Solid("box", (2, 0, 0.4), (0.3, 0.4, 0.4))], corridor().route, 1.0)
    camera = Lidar(200, 1500, (-45, -12), noise=0.002)
    poses = [rigid(None, (0, y, 1.2)) @ exp(np.eye(6)[5] * -y) for y in (-0.3, 0.3)]
    source, target = (p[p[:, 0] > 1.5 * abs(p[:, 1])] for p in map(camera.scan, [scene] * 2, poses))
    result = register(source, target, min_confidence=0.0)
    assert pose_error(result.transform, invert(poses[1]) @ poses[0])[1] < 0.1
    assert result.accepted, result.reason
    x, y, z = np.sqrt(np.diag(result.covariance)[:3])
    assert 0.3 > y > 3 * max(x, z)


@pytest.mark.parametrize(("factor", "named"), [(1000, "1000"), (100, "100"), (1 / 1000, "1000")])
def test_another_unit_is_named(factor, named):
    result = register(shape("hills", 0), factor * shape("hills", 1))
    assert not result.accepted
    assert result.reason.startswith("different scales") and result.reason.endswith(f"by {named}")


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_model_of_slightly_another_size_is_rejected(factor):
    assert not register(shape("hills", 0), factor * shape("hills", 1)).accepted
    assert register(shape("hills", 0), 1.01 * shape("hills", 1)).accepted


def test_probability_is_the_calibrated_number_and_confidence_the_cautious_one():
    result = register(*noisy_pair("room", 0)[:2])
    assert 0.5 < result.confidence < result.probability < 1
    assert np.isnan(register_correspondences(np.eye(3), np.eye(3)).probability)


def test_matches_that_crowd_in_one_spot_do_not_outvote_scattered_ones():
    rng = np.random.default_rng(0)
    crowd, scattered = rng.uniform(0, 0.8, (150, 3)), rng.uniform(-4, 4, (45, 3))
    source = np.vstack([crowd, scattered])
    target = np.vstack([crowd + 3, scattered]) + rng.normal(0, 0.02, source.shape)
    assert "ambiguous" in register_correspondences(source, target, 0.1).reason
