from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from odometry_support import (
    LIDAR,
    assert_follows,
    errors,
    feed,
    pose_at,
    room_drive,
    scans_from,
    searched,
    street_drive,
)

from fracgm_ros import Odometry
from fracgm_ros.features import keypoints
from fracgm_ros.geometry import invert, pose_error
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import Scene, Solid, corridor, room, street


@pytest.mark.parametrize("reference", ["local_map", "scan"])
def test_a_steady_drive_is_followed_without_a_search(reference):
    steps = feed(Odometry(reference=reference), street_drive())
    assert_follows(steps, street_drive())
    np.testing.assert_array_equal(steps[0].pose, np.eye(4))
    assert not any(map(searched, steps[2:]))


def test_the_noisy_rings_of_a_sparse_lidar_do_not_tilt_the_track():
    lidar = Lidar(16, 1800, (-15.0, 15.0), noise=0.02)
    scans = list(drive(street(40, seed=12), 40, lidar))
    assert_follows(feed(Odometry(), scans), scans, degrees=0.4, metres=0.1)


def test_gaps_of_over_a_second_are_searched():
    scans = [street_drive()[index] for index in (0, 1, 2, 14, 15, 27, 28)]
    steps = feed(Odometry(), scans)
    assert_follows(steps, scans)
    assert [searched(step) for step in steps[2:]] == [False, True, False, True, False]


@pytest.mark.parametrize("yaw_deg", [40, 90, 180])
def test_a_sudden_turn_is_followed(yaw_deg):
    poses = [pose_at(x=0.1 * i, yaw_deg=yaw_deg * (i >= 3)) for i in range(6)]
    scans = scans_from(room(), poses)
    assert_follows(feed(Odometry(), scans), scans)


def test_a_jump_by_one_bay_of_a_repetitive_hall_is_not_taken_for_standing_still():
    bays = [Solid("box", (x, y, 1.5), (0.3, 0.3, 1.5)) for x in range(-12, 13, 3) for y in (-3, 3)]
    walls = [Solid("box", (0, y, 1.5), (15, 0.1, 1.5)) for y in (-5, 5)]
    walls += [Solid("box", (x, 0, 1.5), (0.1, 5, 1.5)) for x in (-14, 14)]
    slabs = [Solid("box", (0, 0, z), (15, 5, 0.1)) for z in (-0.1, 3.1)]
    crates = [Solid("box", (x, y, 0.6), (0.5, 0.7, 0.6), yaw=x) for x, y in ((5, 1.5), (-4, -1))]
    hall = Scene([*bays, *walls, *slabs, *crates], None, 0.0)
    scans = scans_from(hall, [pose_at(x=x) for x in (0, 0, 0, 3)])
    steps = feed(Odometry(), scans)
    assert_follows(steps[:3], scans[:3])
    assert searched(steps[3])
    assert not steps[3].accepted or errors(steps, scans)[3, 1] < 0.05


def test_the_prediction_decides_in_a_room_that_looks_the_same_both_ways():
    bare = replace(room(), solids=room().solids[:6])
    scans = scans_from(bare, [pose_at(x=0.3 * i, yaw_deg=20) for i in range(3)])
    slow = [replace(scan, stamp=10 * scan.stamp) for scan in scans]
    assert_follows(feed(Odometry(), slow), slow)


def test_standing_still_drifts_less_with_the_local_map_than_from_scan_to_scan():
    scans = scans_from(room(), [pose_at()] * 60, replace(LIDAR, columns=256, noise=0.03))
    mapped, chained = (feed(Odometry(reference=r), scans) for r in ("local_map", "scan"))
    assert_follows(mapped, scans, degrees=0.15, metres=0.01)
    assert errors(mapped, scans)[30:, 1].mean() < errors(chained, scans)[30:, 1].mean()
    assert np.trace(mapped[-1].covariance) < 3 * np.trace(mapped[1].covariance)
    assert np.trace(chained[-1].covariance) > 20 * np.trace(chained[1].covariance)


def test_a_passing_lorry_does_not_take_a_standing_robot_along():
    scene, scans = street(20), []
    for index in range(16):
        lorry = Solid("box", (index - 8.0, 2.8, 1.7), (4.0, 1.2, 1.5))
        points = LIDAR.scan(replace(scene, solids=[*scene.solids, lorry]), pose_at(z=1.8), index)
        scans.append(replace(street_drive()[index], points=points, pose=np.eye(4)))
    assert_follows(feed(Odometry(), scans), scans)


def test_the_local_map_is_bounded():
    odometry, held = Odometry(), []
    scans, steps = list(drive(street(200), 60, replace(LIDAR, columns=360), speed=30.0)), []
    for scan in scans:
        steps += feed(odometry, [scan])
        held.append(len(odometry.track.local_map.rows))
    assert_follows(steps, scans, degrees=0.5, metres=0.5)
    assert 0 < max(held[45:]) < min(1.1 * max(held[:45]), 4 * len(scans[0].points))


def test_each_scans_features_are_computed_once(monkeypatch):
    calls, describe = Counter(), keypoints.describe

    def counting(surfels, *rest):
        calls[surfels.tobytes()] += 1
        return describe(surfels, *rest)

    monkeypatch.setattr(keypoints, "describe", counting)
    feed(Odometry(), [street_drive()[index] for index in (0, 1, 2, 3, 4, 5, 11, 17, 23, 29)])
    assert len(calls) >= 5
    assert set(calls.values()) == {1}


def test_the_twist_is_in_the_scans_frame():
    # The room's route is a circle of 2 m, driven head first.
    scans = list(drive(room(), 20, LIDAR, speed=2.0))
    step = feed(Odometry(), scans)[-1]
    np.testing.assert_allclose(step.twist, [2, 0, 0, 0, 0, 1], atol=0.05)


def test_the_registration_maps_into_the_last_accepted_scan():
    scans = street_drive()[:4]
    found = feed(Odometry(), scans)[-1].registration
    angle, distance = pose_error(found.transform, invert(scans[2].pose) @ scans[3].pose)
    assert angle < 0.1 and distance < 0.02
    assert 0.5 < found.overlap <= 1 and 0 < found.rmse < found.voxel_size
    assert found.timings["total"] >= found.timings["tracking"] > 0


def test_covariances_grow_along_the_track_and_cover_the_error():
    scans = street_drive()
    steps = feed(Odometry(), scans)
    for step in steps:
        for matrix in (step.covariance, step.twist_covariance):
            np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
            assert np.linalg.eigvalsh(matrix).min() > 0
    deviations = np.sqrt([np.trace(step.covariance[:3, :3]) for step in steps])
    assert 2 * deviations[1] < deviations[-1] < 0.2
    assert (errors(steps, scans)[1:, 1] < 3 * deviations[1:]).all()


@pytest.mark.parametrize("unit", [1e-2, 1e3])
def test_the_automatic_voxel_follows_the_unit_of_length(unit):
    scans = room_drive()[:5]
    steps = feed(Odometry(), [replace(scan, points=unit * scan.points) for scan in scans])
    for step in steps:
        step.pose[:3, 3] /= unit
    assert_follows(steps, scans)


def test_the_automatic_voxel_grows_when_the_robot_leaves_a_narrow_place():
    scene, shed = street(30), corridor().solids[2:]
    shed = [
        replace(wall, centre=wall.centre - (8, 0, 0), half=(10, *wall.half[1:])) for wall in shed
    ]
    scene = replace(scene, solids=[*scene.solids, *shed, Solid("box", (-4, 1, 1), (0.3, 0.6, 1))])
    doors = [Solid("box", (x, 0, 1.5), (0.1, 1.5, 1.5)) for x in (2, -8)]
    poses = [pose_at(x=x) for x in np.arange(-2.5, 7, 0.3)]
    closed = scans_from(replace(scene, solids=[*scene.solids, *doors]), poses[:2])
    scans = closed + scans_from(scene, poses)[2:]
    steps = feed(Odometry(), scans)
    assert_follows(steps, scans, degrees=0.5, metres=0.15)
    assert steps[-1].registration.voxel_size > 2 * steps[0].registration.voxel_size


def test_settings_may_change_between_scans():
    odometry, scans, steps = Odometry(), street_drive()[:10], []
    changes = {2: {"voxel_size": 0.6}, 4: {"reference": "scan"}, 6: {"max_range": 30.0}}
    changes[8] = {"voxel_size": 0.3, "reference": "local_map"}
    for index, scan in enumerate(scans):
        odometry.settings = odometry.settings.updated(**changes.get(index, {}))
        steps += feed(odometry, [scan])
    assert_follows(steps, scans)
    assert [steps[i].registration.voxel_size for i in (2, 7, 9)] == [0.6, 0.6, 0.3]
