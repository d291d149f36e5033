"""From a bag to a map and back; wheels and an IMU in a bag; fields that ``--output`` keeps."""

import json

import numpy as np
import pytest

from fracgm_ros import read_cloud
from fracgm_ros.geometry import invert
from fracgm_ros.io.point_fields import read_fields

TRUTH = "--ground-truth", "/ground_truth"


def evaluated(fracgm, bag, out, *flags):
    result = fracgm("evaluate", bag, *TRUTH, "--out", out, *flags)
    assert result.code == 0, result.err
    return json.loads((out / "metrics.json").read_text())


@pytest.mark.parametrize("sensor", [["--columns=512"], ["--scanner=2d", "--scene=room"]])
def test_a_saved_map_localises_another_drive(fracgm, tmp_path, sensor):
    first, second, file = tmp_path / "first", tmp_path / "second", tmp_path / "map.pcd"
    fracgm("simulate", first, "--scans=20", "--speed=4", *sensor)
    fracgm("simulate", second, "--scans=12", "--speed=5", "--noise=0.02", *sensor)
    evaluated(fracgm, first, tmp_path / "mapping", "--save-map", file, "--map-resolution=0.08")
    metrics = evaluated(fracgm, second, tmp_path / "results", "--map", file)
    assert metrics["mode"] == "localize" and metrics["accepted"] >= 10
    assert metrics["ape"]["rmse"] < 0.05
    assert metrics["localization"]["first_fix_s"] < 0.3 and metrics["localization"]["lost"] == []
    again = fracgm("evaluate", first, "--out", tmp_path / "again", "--save-map", file)
    assert again.code == 2 and "--overwrite" in again.last


def test_wheels_in_a_bag_carry_a_corridor_within_their_slip(fracgm, tmp_path):
    flags = "--scene=corridor", "--scans=15", "--columns=512", "--wheels", "--slip=0.05", "--imu"
    fracgm("simulate", tmp_path / "bag", *flags)
    alone = evaluated(fracgm, tmp_path / "bag", tmp_path / "alone")
    helped = evaluated(fracgm, tmp_path / "bag", tmp_path / "helped", "--prior-frame=odom")
    assert alone["ape_from_origin"]["max"] > 1
    assert helped["ape_from_origin"]["max"] == pytest.approx(0.05 * 1.4, abs=0.02)


def test_an_imu_in_a_bag_deskews_a_fast_turn_from_the_start(fracgm, tmp_path):
    flags = "--scene=room", "--speed=6", "--scans=6", "--columns=512", "--distort", "--imu"
    fracgm("simulate", tmp_path / "bag", *flags)
    metrics = evaluated(fracgm, tmp_path / "bag", tmp_path / "out")
    assert metrics["accepted_rate"] == 1 and metrics["rpe"]["rotation_deg"]["max"] < 0.2
    result = fracgm("evaluate", tmp_path / "bag", "--imu-topic=/gyro", "--out", tmp_path / "other")
    assert result.code == 2 and "its IMU topics are /imu" in result.last


@pytest.mark.parametrize("suffix", [".ply", ".pcd", ".csv"])
def test_output_keeps_fields_and_turns_normals(fracgm, tmp_path, street_scans, suffix):
    source, target = street_scans[7], street_scans[0]
    count, rng = len(source.points), np.random.default_rng(0)
    normals, colours = np.tile([1.0, 0, 0], (count, 1)), rng.integers(256, size=(count, 3))
    table = np.column_stack([source.points, normals, colours, np.arange(count)])
    table[5, :3] = np.nan
    names = "x,y,z,nx,ny,nz,red,green,blue,intensity"
    np.savetxt(tmp_path / "source.csv", table, delimiter=",", header=names, comments="")
    np.save(tmp_path / "target.npy", target.points)
    file = (tmp_path / "aligned").with_suffix(suffix)
    result = fracgm("register", tmp_path / "source.csv", tmp_path / "target.npy", "--output", file)
    fields, kept = read_fields(file), np.delete(table, 5, axis=0)
    assert result.code == 0 and len(read_cloud(file)) == len(kept)
    np.testing.assert_array_equal([fields[n] for n in names.split(",")[6:]], kept[:, 6:].T)
    turned = (invert(target.pose) @ source.pose)[:3, 0]
    np.testing.assert_allclose([fields[n][0] for n in ("nx", "ny", "nz")], turned, atol=0.005)


@pytest.mark.parametrize("name", ["final", "9_23"])
def test_a_real_robot_moves_as_its_wheels_say_in_a_cluttered_nav2_map(fracgm, data, tmp_path, name):
    bag, file = data / "planar" / "bag", data / "planar" / "maps" / f"mac_1st_floor_{name}.yaml"
    flags = "--ground-truth=/odom", "--map", file, "--out", tmp_path
    assert fracgm("evaluate", bag, *flags).code == 0
    ours, wheels = (np.loadtxt(tmp_path / n) for n in ("trajectory.tum", "truth_at_scans.tum"))
    ours, wheels = (a[np.isin(a[:, 0], b[:, 0])] for a, b in ((ours, wheels), (wheels, ours)))
    steps = [np.linalg.norm(np.diff(each[:, 1:3], axis=0), axis=1) for each in (ours, wheels)]
    assert len(ours) > 300 and np.abs(steps[0] - steps[1]).max() < 0.3


def test_the_report_says_what_was_found_of_an_imu(fracgm, tmp_path):
    fracgm("simulate", tmp_path / "bag", "--scans=20", "--columns=256", "--distort", "--imu")
    used = evaluated(fracgm, tmp_path / "bag", tmp_path / "used")
    assert any("rad/s and m/s^2" in note and "clock offset" in note for note in used["notes"])
    evaluated(fracgm, tmp_path / "bag", tmp_path / "unused", "--imu-topic=")
    pages = [(tmp_path / name / "report.html").read_text() for name in ("used", "unused")]
    assert ["Gyro bias" in page for page in pages] == [True, False]
    assert "Accelerometer bias" in pages[0]
