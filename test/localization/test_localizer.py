"""Finding, tracking and losing the sensor in simulated maps, against the exact truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sim_maps import merged

from benchmarks import localization as real_runs
from fracgm_ros import Localizer
from fracgm_ros.geometry import pose_error, rigid, transform_points
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive
from fracgm_ros.simulation.scenes import Scene, Solid, room, street

LIDAR = Lidar(32, 512, max_range=50)


@cache
def street_map(seed=0):
    return merged(drive(street(120, seed), 16, LIDAR, speed=80, seed=9), 0.15)


def street_run(start, count, scene=None, first_stamp=0.0, **options):
    whole = scene or street(120)
    scene = replace(whole, route=lambda x: whole.route(x + start))
    return [replace(s, stamp=s.stamp + first_stamp) for s in drive(scene, count, LIDAR, **options)]


def follow(localizer, scans, T_map_world=None):
    """Return which scans were accepted. None of those may be wrong."""
    steps = [localizer.add(scan.points, scan.stamp, scan.times) for scan in scans]
    for step, scan in zip(steps, scans, strict=True):
        truth = scan.pose if T_map_world is None else T_map_world @ scan.pose
        assert not step.accepted or np.less(pose_error(step.pose, truth), (2, 0.5)).all()
    return [step.accepted for step in steps]


@pytest.mark.parametrize(("start", "distort"), [(3, False), (45, True), (100, False)])
def test_it_finds_and_tracks_from_anywhere(start, distort):
    assert all(follow(Localizer(street_map()), street_run(start, 12, distort=distort))[2:])


def test_a_narrow_view_is_joined_until_it_is_enough():
    def ahead(points):
        return points[np.abs(np.arctan2(points[:, 1], points[:, 0])) < np.radians(35)]

    scans = [replace(scan, points=ahead(scan.points)) for scan in street_run(30, 14)]
    assert all(follow(Localizer(street_map()), scans)[10:])


def test_utm_tiles_keep_their_precision(tmp_path):
    utm = rigid(Rotation.from_euler("z", 1).as_matrix(), (5e5, 5.4e6, 30))
    for index, tile in enumerate(np.array_split(transform_points(utm, street_map()), 3)):
        np.save(tmp_path / f"tile_{index}.npy", tile)
    localizer, scans = Localizer(tmp_path), street_run(20, 4)
    assert all(follow(localizer, scans[:3], utm))
    step = localizer.add(scans[3].points, scans[3].stamp)
    assert pose_error(step.pose, utm @ scans[3].pose)[1] < 0.05


def test_a_fifth_of_the_objects_may_have_moved_or_gone():
    ground, *objects = street(120).solids
    changed = [
        replace(solid, centre=np.add(solid.centre, (2, 0, 0))) if index % 10 == 5 else solid
        for index, solid in enumerate(objects)
        if index % 10
    ]
    scans = street_run(50, 12, replace(street(120), solids=[ground, *changed]))
    assert all(follow(Localizer(street_map()), scans)[5:])


def test_nothing_is_accepted_in_the_map_of_another_place():
    localizer = Localizer(street_map(seed=5))
    steps = [localizer.add(scan.points, scan.stamp) for scan in street_run(40, 8)]
    assert all(step.lost and not step.accepted for step in steps)


def test_after_being_carried_away_it_is_found_again():
    localizer = Localizer(street_map())
    assert follow(localizer, street_run(5, 5))[-1]
    assert all(follow(localizer, street_run(90, 12, first_stamp=0.5))[8:])


def test_a_gap_that_odometry_bridges_to_a_look_alike_does_not_pass_for_leaving_the_map(data):
    prior_map, scans = real_runs._recording("solid_state")
    localizer = Localizer(prior_map)
    real_runs.follow(Localizer(prior_map), scans)  # The first to use a map sets its voxel size.
    real_runs.follow(localizer, scans[100:])
    offset = scans[125].stamp - scans[350].stamp
    carried = [replace(scan, stamp=scan.stamp + offset) for scan in scans[350:]]
    outcome = real_runs.follow(localizer, carried, within=40)
    assert outcome.first_fix <= 40
    assert outcome.wrong == 0


@cache
def twin_rooms():
    """Two rooms that are the same, joined to a corridor with a pillar beside the first."""
    inside = [s for s in room().solids if not np.allclose(s.centre[:2], (0, -5.5))]
    front = [Solid("box", (x, -5.1, 1.6), (3.2, 0.1, 1.6)) for x in (-3.8, 3.8)]
    inside = [s for s in inside if abs(s.centre[0]) > 1.3 or s.centre[1] >= 0]
    solids = [
        replace(solid, centre=np.add(solid.centre, (x, 0, 0)))
        for solid in inside + front
        for x in (0, 16)
    ]
    solids += [
        Solid("box", (8, -11.5, 1.6), (18, 0.5, 3)),
        *(Solid("box", (8, -8, z), (18, 4, 0.5)) for z in (-0.5, 3.7)),
        *(Solid("box", (x, -8, 1.6), (0.5, 4, 3)) for x in (-8, 26)),
        *(Solid("cylinder", (x, -7, 1.6), (0.4, 0.4, 1.6)) for x in (-5, 4)),
    ]
    scene = Scene(solids, room().route, 1.0)
    places = [
        (x + dx, y) for x in (0, 16) for dx, y in ((-2, 1), (2, -1), (0, -4), (0, -8), (6, -9))
    ]
    return scene, merged(scans_at(scene, places), 0.08)


def scans_at(scene, places):
    poses = [rigid(None, (x, y, 1)) for x, y in places]
    return [SimulatedScan(i / 10, LIDAR.scan(scene, T, i), None, T) for i, T in enumerate(poses)]


def test_identical_rooms_are_told_apart_only_outside():
    scene, points = twin_rooms()
    accepted = follow(Localizer(points), scans_at(scene, [(16, -y) for y in np.arange(0, 9, 0.3)]))
    assert not any(accepted[:8]) and accepted[-1]


@pytest.mark.parametrize("x", [0, 16])
def test_a_rough_hint_chooses_between_identical_rooms(x):
    scene, points = twin_rooms()
    localizer = Localizer(points)
    localizer.reset(rigid(Rotation.from_euler("z", 30, degrees=True).as_matrix(), (x + 2, 0, 0)))
    assert all(follow(localizer, scans_at(scene, [(x, 0), (x + 0.1, 0)])))


def test_a_wrong_hint_is_not_believed():
    localizer = Localizer(street_map())
    localizer.reset(street_run(100, 1)[0].pose)
    assert follow(localizer, street_run(10, 4))[-1]


@pytest.mark.parametrize(
    ("given", "cause"),
    [("missing.pcd", "missing.pcd"), (np.zeros((9, 3)), "too few"), (np.ones((99, 3)), "coincide")],
)
def test_a_bad_map_gets_one_line(given, cause):
    with pytest.raises(ValueError, match=cause) as error:
        Localizer(given)
    assert "\n" not in str(error.value)
