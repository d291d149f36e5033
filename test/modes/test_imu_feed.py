"""Which of a topic's IMUs is used, what may level a frame, and what the notes say of both."""

from functools import lru_cache
from types import SimpleNamespace

import numpy as np
import pytest

from fracgm_ros.evaluation.merged_map import MergedMap
from fracgm_ros.evaluation.notes import notes_on_run
from fracgm_ros.evaluation.runs import Run
from fracgm_ros.evaluation.scan_log import ScanLog
from fracgm_ros.geometry import exp
from fracgm_ros.io.recordings import Record
from fracgm_ros.io.recordings.messages import make_cloud, make_header, make_imu
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.simulation.bag import _tf
from fracgm_ros.simulation.carriers import Carrier, ImuSetup
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import room

SCENE, START, SCANS = room(), 100, 40
TILT = exp(np.radians([0, 0, 0, 0, 40, 0]))
SWAY = (0.05, 0.05, 0.03, 15, 15, 30)


def about(axis):
    def path(stamps):
        angles = 0.3 * np.sin(3 * stamps[:, None]) * np.eye(6)[3 + axis]
        return walk()(np.zeros(1)) @ np.array([exp(each) for each in angles])

    return path


@lru_cache
def walk(rest=None):
    return Carrier(0.8, 0.2, SWAY, (0.3, 0.7)).path(SCENE, 1, rest)


def header(stamp, frame):
    return make_header(round(1e9 * (START + stamp)), frame)


def evaluated(path, imus, mounts=(), mode="sequential"):
    """Return the degrees by which the last pose is tilted, the notes, and the log."""
    log = ScanLog("sequential", MergedMap(SCANS))
    run = Run(NodeSettings(mode=mode, level_by_gravity=True), log, lambda: None)
    for frame, mount in dict(mounts).items():
        run.add_tf("/tf_static", _tf(0, mount, "lidar", frame))
    samples = [(row, frame) for frame, rows in imus.items() for row in rows if row[0] > -0.1]
    samples.sort(key=lambda each: each[0][0])
    for index, pose in enumerate(path(np.arange(SCANS) / 10)):
        while samples and samples[0][0][0] < index / 10 + 0.05:
            row, frame = samples.pop(0)
            run.add_imu(make_imu(header(row[0], frame), row[1:4], row[4:]))
        points = Lidar(beams=24, columns=240).scan(SCENE, pose, index).astype(np.float32)
        cloud = make_cloud(header(index / 10, "lidar"), points)
        run.add(Record("/points", 0, lambda cloud=cloud: cloud), is_target=False)
    run.finish()
    notes = notes_on_run(log, SimpleNamespace(folder=None), SimpleNamespace(name="/imu"))
    last = log.scans[-1].pose
    tilt = np.degrees(np.arccos(min(last[2, :3] @ pose[2, :3], 1.0)))
    return tilt, " ".join(notes + run.notes), log


def rows_of(path, mount=None):
    return ImuSetup(np.eye(4) if mount is None else mount).record(path, SCANS / 10)


def is_as_the_first_scan(log, path):
    """Whether the frame has not been turned."""
    first, last = path(np.array([0, (SCANS - 1) / 10]))
    return np.allclose(log.scans[-1].pose, np.linalg.inv(first) @ last, atol=0.03)


@pytest.mark.parametrize("mode", ["sequential", "map"])
def test_a_second_frame_is_ignored_and_named(mode):
    imus = {"a": rows_of(walk()), "b": rows_of(walk(), TILT) + 0.002 * np.eye(7)[0]}
    tilt, notes, _ = evaluated(walk(), imus, {"a": np.eye(4), "b": TILT}, mode)
    assert tilt < 1.5 and notes.count("'a' is used and 'b' is ignored") == 1
    assert "agrees with the lidar: it gives rad/s and m/s^2, in the scan's axes" in notes


def test_the_frame_that_tf_joins_is_preferred():
    imus = {"loose": rows_of(about(0)), "b": rows_of(walk(), TILT) + 0.002 * np.eye(7)[0]}
    tilt, notes, _ = evaluated(walk(), imus, {"b": TILT})
    assert tilt < 1.5 and "that in 'b' is used in its place" in notes


def test_the_other_frame_takes_over_from_a_silent_one():
    imus = {"a": rows_of(walk())[:200], "b": rows_of(walk(), TILT) + 0.002 * np.eye(7)[0]}
    imus["b"][:, 4:] /= 9.80665
    tilt, notes, log = evaluated(walk(), imus, {"a": np.eye(4), "b": TILT})
    assert tilt < 1.5 and "'a' has fallen silent" in notes and "rad/s and g" in notes
    assert np.isnan(log.scans[10].biases).all() and np.isfinite(log.scans[-1].biases).all()


@pytest.mark.parametrize(
    ("rest", "gyro", "words"), [(100.0, 1, "no turn yet"), (None, 0, "does not agree")]
)
def test_an_imu_without_weight_levels_nothing(rest, gyro, words):
    rows = rows_of(walk(rest), TILT) * (1, gyro, gyro, gyro, 1, 1, 1)
    _, notes, log = evaluated(walk(rest), {"imu": rows})
    assert is_as_the_first_scan(log, walk(rest))
    assert "The IMU got no weight" in notes and words in notes


def test_turns_about_one_level_axis_do_not_show_the_tilt_of_a_mounting():
    path = about(1)
    _, notes, log = evaluated(path, {"imu": rows_of(path, TILT)})
    assert "agrees" in notes and is_as_the_first_scan(log, path)
    assert evaluated(path, {"imu": rows_of(path, TILT)}, {"imu": TILT})[0] < 1.5


def test_turns_about_several_axes_do():
    assert evaluated(walk(), {"imu": rows_of(walk(), TILT)})[0] < 1.5


def test_batches_longer_than_a_scan_are_waited_for():
    rows = rows_of(walk())[:960]
    rows[:, 0] = rows[29::30, 0].repeat(30)
    tilt, notes, log = evaluated(walk(), {"lidar": rows})
    assert tilt < 1.5 and "times are restored" in notes
    assert all(np.isfinite(scan.biases).all() for scan in log.scans[10:-1])
