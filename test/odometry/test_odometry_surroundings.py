"""Things that move, things that travel along, open space, and streams whose view alternates."""

from dataclasses import replace

import numpy as np
import pytest
from odometry_support import LIDAR, assert_follows, errors, feed, pose_at, scans_from, street_drive
from scipy.spatial.transform import Rotation

from fracgm_ros import Odometry, register
from fracgm_ros.geometry import invert, pose_error, rigid
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive
from fracgm_ros.simulation.scenes import Solid, corridor, room, street

MOUNTS = {"upright": (0, 0, 0), "upside down": (180, 0, 40), "tilted": (0, 25, 0)}


def assert_not_misleading(steps, scans):
    for step, (_, metres) in zip(steps, errors(steps, scans), strict=True):
        deviation = np.sqrt(np.trace(step.covariance[:3, :3]))
        assert not step.accepted or metres < max(0.3, 3 * deviation), step.reason


def with_cargo(scene, cargo, poses, lidar=LIDAR):
    """Return scans of a scene and of solids that are fixed to the vehicle."""
    scans = []
    for index, pose in enumerate(poses):
        carried = [replace(s, centre=np.add(s.centre, (*pose[:2, 3], 0))) for s in cargo]
        points = lidar.scan(replace(scene, solids=[*scene.solids, *carried]), pose, index)
        scans.append(SimulatedScan(index / 10, points, None, pose))
    return scans


def tunnel():
    rng = np.random.default_rng(3)
    crates = [
        Solid("box", (x + rng.uniform(-1, 1), rng.choice([-1.3, 1.3]), 0.5), (0.25, 0.3, 0.5))
        for x in range(-40, 40, 5)
    ]
    return replace(corridor(), solids=[*corridor().solids, *crates])


DECK = [
    Solid("box", (-0.3, 0, 0.5), (0.6, 0.4, 0.15)),
    Solid("box", (-0.7, 0, 0.9), (0.2, 0.3, 0.3)),
]


@pytest.mark.parametrize("mount", MOUNTS)
def test_a_deck_in_view_does_not_hold_a_slow_robot_still(mount):
    turn = rigid(Rotation.from_euler("xyz", MOUNTS[mount], degrees=True).as_matrix())
    scans = with_cargo(tunnel(), DECK, [pose_at(x=0.08 * i) @ turn for i in range(25)])
    steps = feed(Odometry(), scans)
    assert_not_misleading(steps, scans)
    if mount == "upright":  # Otherwise the deck and the walls hide too much.
        assert_follows(steps, scans, degrees=1.0, metres=0.1)


def test_a_deck_in_view_does_not_prove_the_identity_for_a_pair():
    scans = with_cargo(tunnel(), DECK, [pose_at(), pose_at(x=1.7)])
    result = register(scans[1].points, scans[0].points)
    assert not result.accepted or pose_error(result.transform, pose_at(x=1.7, z=0))[1] < 0.1


def test_a_trailer_does_not_hold_a_lorry_back():
    trailer = [Solid("box", (-8, 0, 2), (6, 1.25, 1.6))]
    poses = [pose_at(x=0.015 * i * i, z=1.8) for i in range(25)]
    scans = with_cargo(street(20), trailer, poses)
    assert_follows(feed(Odometry(), scans), scans, metres=0.15)


def test_lorries_on_both_sides_do_not_take_a_standing_car_along():
    scene, scans = street(20, seed=4), []
    for index in range(50):
        passing = [Solid("box", (0.7 * index - 20, y, 2), (7, 1.2, 1.7)) for y in (2.6, -2.8)]
        points = LIDAR.scan(replace(scene, solids=[*scene.solids, *passing]), pose_at(z=1.8), index)
        scans.append(SimulatedScan(index / 10, points, None, np.eye(4)))
    steps = feed(Odometry(), scans)
    assert_follows(steps, scans, degrees=1.0, metres=0.15)
    assert len({step.registration.voxel_size for step in steps}) == 1


@pytest.mark.parametrize("beams", [16, 64])
def test_open_ground_with_rails_gives_no_flip_and_no_confident_standstill(beams):
    ground, rng = street(1).solids[0], np.random.default_rng(2)
    rails = [Solid("box", (0, y, 0.6), (300, 0.04, 0.15)) for y in (-6, 6)]
    places = rng.uniform(-1, 1, (4, 2)) * (60, 15) + [[0, 35], [0, -35]] * 2
    sheds = [Solid("box", (x, y, 3), (8, 5, 3), yaw=x) for x, y in places]
    scene = replace(street(1), solids=[ground, *rails, *sheds])
    lidar = Lidar(beams, 1024, (-16.0, 16.0), noise=0.02)
    scans = scans_from(scene, [pose_at(x=1.2 * i, z=1.9) for i in range(15)], lidar)
    steps = feed(Odometry(), scans)
    assert_not_misleading(steps, scans)
    assert errors(steps, scans)[:, 0].max() < 5
    if beams == 64:
        assert_follows(steps, scans, degrees=0.5, metres=0.5)


@pytest.mark.parametrize("start", [0.0, 2.0], ids=["flying", "from rest"])
def test_sweeps_that_the_driver_has_deskewed_are_left_as_they_are(start):
    scene = street(60, seed=5)
    poses = scene.route(np.maximum(np.arange(25.0) - start, 0))
    plain = scans_from(scene, poses)
    timed = [
        replace(s, times=np.arctan2(s.points[:, 1], s.points[:, 0]) / (20 * np.pi) + 0.05)
        for s in plain
    ]
    steps = feed(Odometry(), timed)
    assert_follows(steps, timed, metres=0.08)
    assert not steps[-1].deskewed


def test_two_lidars_may_share_a_topic():
    def view(scan, centre):
        azimuth = np.arctan2(scan.points[:, 1], scan.points[:, 0])
        return replace(scan, points=scan.points[np.cos(azimuth - centre) > -0.35])

    scans = [view(scan, np.pi * (i % 2)) for i, scan in enumerate(drive(room(), 24, LIDAR))]
    assert_follows(feed(Odometry(), scans), scans, degrees=0.5)


@pytest.mark.parametrize("settings", [{"min_range": 1.0}, {"body_box": (-1, -1, -1, 1, 1, 1)}])
def test_the_body_is_dropped_where_it_was_measured_and_not_after_deskewing(settings):
    rng, scans = np.random.default_rng(0), list(drive(street(30), 6, LIDAR, speed=15, distort=True))
    shell = rng.normal(size=(4000, 3))
    shell *= 0.9 / np.linalg.norm(shell, axis=1, keepdims=True)
    times = np.linspace(scans[0].times.min(), scans[0].times.max(), len(shell))
    with_body = [
        replace(s, points=np.vstack([s.points, shell]), times=np.r_[s.times, times]) for s in scans
    ]
    last, expected = (feed(Odometry(**settings), each)[-1] for each in (with_body, scans))
    np.testing.assert_allclose(last.pose, expected.pose, atol=1e-9)


def test_the_body_box_holds_for_pairs_and_is_checked():
    source, target = (scan.points for scan in street_drive()[:2])
    assert "body_box" in register(source, target, body_box=[[-99] * 3, [99] * 3]).reason
    with pytest.raises(ValueError, match="body_box must be six numbers"):
        register(source, target, body_box=(1, 0, 0, 0, 1, 1))


@pytest.mark.parametrize("error", [1.0, 3600.0, -5.0])
def test_one_bad_stamp_does_not_restart_the_track(error):
    scans = [
        replace(s, stamp=s.stamp + 100 + error * (i == 6)) for i, s in enumerate(street_drive())
    ]
    steps = feed(Odometry(), scans[:12])
    assert not any(step.restarted for step in steps)
    assert steps[6].accepted or steps[6].skipped
    assert_follows(steps[:6] + steps[7:], scans[:6] + scans[7:12])
    assert pose_error(steps[-1].pose, invert(scans[0].pose) @ scans[11].pose)[1] < 0.05
