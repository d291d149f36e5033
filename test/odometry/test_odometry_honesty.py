"""Scenes in which a tracker is easily wrong with confidence."""

from dataclasses import replace

import numpy as np
import pytest
from odometry_support import EMPTY, assert_follows, errors, feed, pose_at, scans_from

from benchmarks.odometry import sequences
from fracgm_ros import Odometry
from fracgm_ros.geometry import exp, invert, pose_error
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import Scene, Solid, room, street

GROUND = Solid("box", (0, 0, -0.5), (500, 500, 0.5))
SPARSE = Lidar(16, 900, (-15.0, 15.0), noise=0.02)
DOME = Lidar(32, 512, (-88.0, -3.0), 30.0, 0.02)


def assert_honest(steps, scans, metres):
    """No accepted position is off by more than `metres` and three stated deviations together."""
    first = np.argmax([step.accepted for step in steps])
    steps, scans = steps[first:], scans[first:]
    for step, error in zip(steps, errors(steps, scans)[:, 1], strict=True):
        stated = np.sqrt(np.linalg.eigvalsh(step.covariance[:3, :3])[-1])
        assert not step.accepted or error < metres + 3 * stated, (error, stated)


def things(seed, count, size, nearest, farthest):
    """Return boxes that stand on the ground on both sides of the x axis."""
    rng, solids = np.random.default_rng(seed), []
    for _ in range(count):
        half = size * rng.uniform(0.3, 1, 3)
        y = rng.choice([-1, 1]) * rng.uniform(nearest, farthest)
        solids.append(Solid("box", (rng.uniform(-20, 40), y, half[2]), half, rng.uniform(0, 2)))
    return solids


@pytest.mark.parametrize("height", [0.4, 0.8])
def test_the_ground_under_a_low_lidar_is_not_its_body(height):
    walls = [Solid("box", (x, y, 30), (6, 3, 30)) for x in range(-30, 60, 17) for y in (-18, 20)]
    poses = [pose_at(x=0.15 * k, z=height + 0.04 * np.sin(k / 2)) for k in range(30)]
    scans = scans_from(Scene([GROUND, *walls], None, 0), poses, SPARSE)
    assert_follows(feed(Odometry(), scans), scans, metres=0.03)


def test_rings_on_open_ground_do_not_hold_a_car_still():
    rails = [Solid("box", (0, y, 0.6), (400, 0.05, 0.2)) for y in (-6, 6)]
    scene = Scene([GROUND, *rails, *things(0, 8, 1.0, 9, 20)], None, 0)
    scans = scans_from(scene, [pose_at(x=k, z=1.8) for k in range(20)], SPARSE)
    assert_follows(feed(Odometry(), scans), scans, metres=0.2)


@pytest.mark.parametrize("count", [0, 4, 16])
def test_a_dome_lidar_over_bare_ground_is_not_surely_at_rest(count):
    scene = Scene([GROUND, *things(count, count, 0.6, 2.5, 9)], None, 0)
    scans = scans_from(scene, [pose_at(x=0.15 * k, z=1.5) for k in range(25)], DOME)
    assert_honest(feed(Odometry(), scans), scans, 0.1)


@pytest.mark.parametrize(("seed", "height"), [(2, 0.6), (0, 1.0)])
def test_a_low_dome_lidar_among_a_few_things_is_not_surely_wrong(seed, height):
    scene = Scene([GROUND, *things(seed, 12, 0.6, 1.5, 5)], None, 0)
    nods = [exp(np.r_[0, 0, 0, 0, 0.005 * np.sin(0.3 * k), 0]) for k in range(40)]
    poses = [pose_at(x=0.15 * k, z=height) @ nod for k, nod in enumerate(nods)]
    scans = scans_from(scene, poses, DOME)
    assert_honest(feed(Odometry(), scans), scans, 0.1)


def boat_before_low_houses(seed):
    """Little but the roofs shows the height, and the rings are 1.8 m apart on the houses."""
    rng, solids = np.random.default_rng(seed), [Solid("box", (50, 60, 0.35), (250, 20, 0.85))]
    for x in range(-80, 100, 22):
        place = x + rng.uniform(-3, 3), rng.uniform(50, 56), 0
        half = rng.uniform(4, 9), 5, rng.uniform(5, 16)
        solids.append(Solid("box", place, half, rng.normal(0, 0.07)))
    sways = [(0.25 * np.sin(k / 4 + seed), 0.06 * np.sin(k / 4.5), 0) for k in range(50)]
    poses = [pose_at(x=0.4 * k, z=2.5) @ exp(np.r_[0, 0, 0, s]) for k, s in enumerate(sways)]
    return scans_from(Scene(solids, None, 0), poses, SPARSE)


@pytest.mark.parametrize("seed", [1, 2, 8, 20, 21])
def test_rings_that_meet_by_chance_give_a_boat_no_lasting_climb(seed):
    scans = boat_before_low_houses(seed)
    assert_follows(feed(Odometry(), scans), scans, degrees=2.0, metres=3.0)


def test_a_climb_that_was_only_carried_on_does_not_count_as_steady():
    scans = boat_before_low_houses(12)
    assert_follows(feed(Odometry(), scans), scans, degrees=2.0, metres=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_rolling_boat_keeps_no_velocity_that_was_never_measured(seed):
    rng = np.random.default_rng(seed)
    houses = [
        Solid("box", (x, rng.uniform(50, 56), 0), (rng.uniform(4, 9), 5, 40), rng.normal(0, 0.07))
        for x in range(-80, 100, 22)
    ]
    poses = [
        pose_at(x=0.4 * k, z=2.5) @ exp(np.r_[0, 0, 0, 0.15 * np.sin(k / 5), 0, 0])
        for k in range(40)
    ]
    scans = scans_from(Scene(houses, None, 0), poses, SPARSE)
    assert_follows(feed(Odometry(), scans), scans, degrees=1.0, metres=1.0)


def test_a_view_that_slides_along_a_bare_face_says_so(data):
    scans = sequences.real("cabinet")[:14]
    assert_honest(feed(Odometry(), scans), scans, 0.2)


@pytest.mark.parametrize("start", [4, 6, 30, 32, 34])
def test_a_slide_along_a_bare_face_is_found_from_other_starts(data, start):
    scans = sequences.real("cabinet")[start : start + 10]
    assert_honest(feed(Odometry(), scans), scans, 0.2)


def test_a_first_step_does_not_slide_along_a_weak_direction(data):
    scans = sequences.real("courtyard")[126:130]  # a turn of 12 degrees a scan, on the spot
    assert_follows(feed(Odometry(), scans), scans, degrees=1.0, metres=0.2)


def test_a_car_that_has_braked_stands_still():
    scene = street(40)
    seconds = lambda distance: np.minimum(distance / 8, 1.6)  # noqa: E731
    braking = replace(scene, route=lambda x: scene.route(8 * seconds(x) - 2.5 * seconds(x) ** 2))
    scans = list(drive(braking, 30, Lidar(32, 512), speed=8, distort=True))
    steps = feed(Odometry(), scans)
    assert_follows(steps, scans, metres=0.1)
    assert max(np.abs(step.twist[:3]).max() for step in steps[20:]) < 0.1


@pytest.mark.parametrize("shift", [0.0, -0.1])
def test_the_first_sweep_is_exactly_at_the_origin_whatever_its_speed(shift):
    scans = list(drive(street(40), 4, Lidar(32, 512), distort=True))
    first, *others = feed(Odometry(), [replace(scan, times=scan.times + shift) for scan in scans])
    np.testing.assert_allclose(first.pose, np.eye(4), atol=1e-12)
    assert first.covariance.trace() < 1e-9
    assert all(step.covariance[:3, :3].trace() < 1 for step in others)


def test_sweeps_that_the_driver_has_deskewed_are_not_deskewed_again():
    lidar, scene = Lidar(32, 512), street(40)
    scans = [
        replace(scan, times=(np.arctan2(scan.points[:, 1], scan.points[:, 0]) / np.pi + 1) / 20)
        for scan in drive(scene, 15, lidar)
    ]
    steps = feed(Odometry(), scans)
    assert_follows(steps, scans, metres=0.02)
    assert not steps[-1].deskewed


def test_one_doubtful_decision_does_not_settle_a_run(data):
    scans = sequences.real("nclt")[::-1][:150]
    scans = [replace(scan, stamp=scans[0].stamp - scan.stamp) for scan in scans]
    for kind in np.float64, np.float32:
        steps = feed(Odometry(), [replace(s, points=s.points.astype(kind)) for s in scans])
        assert errors(steps, scans)[:, 1].max() < 3.0


def wheeled(scene, poses, stamps, drift=lambda step: step):
    """Track 2D scans with wheels; return the steps and the scans."""
    scanner, odometry, steps = Lidar(1, 540, (0.0, 0.0), 10.0), Odometry(), []
    scans = [
        replace(scan, stamp=stamp)
        for scan, stamp in zip(scans_from(scene, poses, scanner), stamps, strict=True)
    ]
    prior, last = np.eye(4), poses[0]
    for scan in scans:
        prior, last = prior @ drift(invert(last) @ scan.pose), scan.pose
        steps.append(odometry.add(scan.points, scan.stamp, prior=prior))
    return steps, scans


def test_wheels_across_a_gap_tell_the_two_ends_of_a_symmetric_room_apart():
    bare = replace(room(), solids=room().solids[:6])
    before = [pose_at(x=-4 + 0.05 * k, y=-2) for k in range(15)]
    after = [pose_at(x=3.3 - 0.05 * k, y=2, yaw_deg=180) for k in range(5)]
    stamps = np.arange(20) / 10 + 15 * (np.arange(20) >= 15)
    assert_follows(*wheeled(bare, before + after, stamps), degrees=1.0, metres=0.1)


def test_the_noise_of_the_wheels_is_not_learnt_as_their_scale():
    rng = np.random.default_rng(0)

    def wandering(step):
        return step @ exp(np.r_[0, 0, 0, 0, 0, rng.normal(0, 0.002)])

    scanner, odometry, prior = Lidar(1, 540, (0.0, 0.0), 10.0), Odometry(), np.eye(4)
    for scan in scans_from(room(), [pose_at(x=-4 + 0.08 * k) for k in range(90)], scanner):
        prior = prior @ wandering(pose_at(x=0.08, z=0))
        odometry.add(scan.points, scan.stamp, prior=prior)
    blind = odometry.add(EMPTY, 12.0, prior=prior @ pose_at(z=0, yaw_deg=90))
    assert pose_error(blind.estimate, pose_at(x=0.08 * 89, z=0, yaw_deg=90))[0] < 1.0


def test_while_lost_the_scans_measure_the_motion_rather_than_the_wheels():
    scanner, odometry = Lidar(1, 540, (0.0, 0.0), 10.0), Odometry()
    for scan in scans_from(street(40), [pose_at(x=0.1 * k) for k in range(5)], scanner):
        odometry.add(scan.points, scan.stamp, prior=scan.pose)
    elsewhere = scans_from(room(), [pose_at(x=0.1 * k) for k in range(8)], scanner)
    for k, scan in enumerate(elsewhere):
        veered = pose_at(x=50 + 0.1 * k, yaw_deg=0.4 * k)
        step = odometry.add(scan.points, 50 + scan.stamp, prior=veered)
    assert step.accepted and pose_error(step.pose, pose_at(x=50.7, z=0))[0] < 0.5


def test_the_size_of_the_wheels_is_learnt_before_a_gap():
    def too_large(step):
        step[:3, 3] *= 1.05
        return step

    walls = [Solid("box", (0, y, 1), (100, 0.1, 2)) for y in (-1.5, 1.5)]
    crates = [Solid("box", (x, 1.1 * (-1) ** x, 1), (0.3, 0.3, 2)) for x in range(-3, 9)]
    places = np.r_[np.arange(60) * 0.1, 40 + np.arange(3) * 0.1]
    poses = [pose_at(x=x) for x in places]
    steps, _ = wheeled(Scene([*walls, *crates], None, 0), poses, places, too_large)
    assert abs(steps[-1].estimate[0, 3] - places[-1]) < 0.85  # half of the wheels' error
