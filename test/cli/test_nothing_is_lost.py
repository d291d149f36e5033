"""Interruptions, full disks, outputs that name inputs, and inputs that change under --resume."""

import csv
import os
import resource
import signal
from pathlib import Path

import numpy as np
import pytest

from fracgm_ros.evaluation.runs import Run
from fracgm_ros.geometry import transform_points
from fracgm_ros.io.trajectories import format_tum
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import room

SCANS = list(drive(room(), 3, Lidar(1, 360, (0.0, 0.0))))


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    """A working folder with a 2D drive in KITTI's layout, its truth and its map."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("00/velodyne").mkdir(parents=True)
    for number, scan in enumerate(SCANS):
        np.save(f"00/velodyne/{number}.npy", scan.points)
    Path("00/times.txt").write_text("0.0\n0.1\n0.2\n")
    poses = np.array([scan.pose for scan in SCANS])
    Path("truth.txt").write_text(format_tum(np.arange(3) / 10, poses))
    np.save("map.npy", transform_points(poses[0], SCANS[0].points) * (1, 1, 0))
    np.savetxt("guess.txt", np.eye(4))
    Path("robot.yaml").write_text("map: ~/map.npy\n")


def contents():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


def stop_after_two_scans(monkeypatch):
    add = Run.add

    def stopping(run, *arguments, **keywords):
        add(run, *arguments, **keywords)
        if len(run._log.scans) == 2:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Run, "add", stopping)


@pytest.mark.parametrize("flag", ["--save-map=site.pcd", "--sweep=c=1"])
def test_an_interrupted_run_replaces_nothing_finished(fracgm, monkeypatch, flag):
    command = "evaluate", "00", flag, "--out=out", "--overwrite"
    assert fracgm(*command).code == 0
    before = contents()
    stop_after_two_scans(monkeypatch)
    assert (fracgm(*command).code, contents()) == (130, before)


def test_the_map_of_an_interrupted_run_says_so_in_its_name(fracgm, monkeypatch):
    stop_after_two_scans(monkeypatch)
    assert fracgm("evaluate", "00", "--save-map=site.pcd", "--out=out").code == 130
    assert [file.name for file in Path().glob("*.pcd")] == ["site.partial.pcd"]


def test_a_disk_that_fills_at_the_map_costs_no_result(fracgm, monkeypatch):
    command = "evaluate", "00", "--save-map=site.pcd", "--out=out", "--overwrite"
    fracgm(*command)
    before = contents()

    def fsync(_):
        if any(Path().glob(".site*")):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    result = fracgm(*command, "--ground-truth=truth.txt")
    assert (result.code, contents()) == (2, before) and "site.pcd: No space" in result.last


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_full_disk_costs_no_simulated_bag(fracgm, storage):
    flags = "--beams=8", "--columns=256", f"--storage={storage}", "--overwrite"
    fracgm("simulate", "bag", "--scans=1", *flags)
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        result = fracgm("simulate", "bag", "--scans=9", *flags)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result.code, contents()) == (2, before)


@pytest.mark.parametrize("flags", [[], ["--sweep=c=1,2"]])
def test_an_unfinished_baseline_is_pointed_out_and_passes_no_gate(fracgm, monkeypatch, flags):
    with monkeypatch.context() as patch:
        stop_after_two_scans(patch)
        assert fracgm("evaluate", "00", *flags, "--out=old").code == 130
    command = "evaluate", "00", *flags, "--baseline=old", "--out=new", "--overwrite"
    result = fracgm(*command)
    assert result.code == 0 and result.out.count("baseline is unfinished") == 1 + len(flags)
    assert "baseline is unfinished" in Path("new/summary.html").read_text()
    assert fracgm(*command, "--fail-if-worse").code == 1


@pytest.mark.parametrize(
    "command",
    [
        "register 00/velodyne/1.npy map.npy --initial guess.txt --output guess.txt",
        "evaluate 00 --out out --overwrite --params-file robot.yaml --save-map map.npy",
        "evaluate 00 --out out --overwrite --ground-truth truth.txt --save-map truth.txt",
        "evaluate 00/velodyne --out out --overwrite --save-map 00/times.txt",
        "evaluate 00 --out runs/00 --overwrite --params-file runs/00/parameters_used.yaml",
        "evaluate 00 --out runs --resume --baseline runs --c 2",
        "evaluate 00 --out . --resume",
    ],
)
def test_no_input_is_overwritten(fracgm, command):
    if "runs" in command:
        fracgm("evaluate", "00", "--resume", "--out=runs")
    before, result = contents(), fracgm(*command.split())
    assert (result.code, contents()) == (2, before) and "which is never" in result.last


@pytest.mark.parametrize("name", ["00/velodyne/1.npy", "00/times.txt", "truth.txt", "map.npy"])
def test_resume_sees_one_changed_byte_and_ignores_dates(fracgm, name):
    flags = "--map=map.npy", "--ground-truth=truth.txt", "--resume", "--out=runs"
    fracgm("evaluate", "00/velodyne", *flags)
    os.utime(name, (1, 1))
    assert "Ran 0 of 1" in fracgm("evaluate", "00/velodyne", *flags).out
    content = bytearray(Path(name).read_bytes())
    content[-2 if name.endswith(".txt") else -24] ^= 1
    Path(name).write_bytes(content)
    os.utime(name, (1, 1))
    assert "Ran 1 of 1" in fracgm("evaluate", "00/velodyne", *flags).out


def test_a_run_that_places_few_scans_is_not_ok(fracgm):
    for number in 1, 2:
        np.save(f"00/velodyne/{number}.npy", np.ones((5, 3)))
    assert fracgm("evaluate", "00", "--resume", "--out=runs").code == 0
    (row,) = csv.DictReader(Path("runs/summary.csv").read_text().splitlines())
    assert row["status"] == "poor" and "only 1 of 3" in row["reason"]


def test_limits_are_checked_before_the_work(fracgm):
    values = ",".join(map(str, range(1, 102)))
    sweeps = f"--sweep=c={values}", f"--sweep=max_range={values}"
    assert "10201 combinations" in fracgm("evaluate", "00", *sweeps, "--out=out").last
    os.truncate("robot.yaml", 2_000_000)
    assert "past the limit" in fracgm("warmup", "--params-file=robot.yaml").last
    Path("survey.bin").touch()
    os.truncate("survey.bin", 16 * 20_000_001)
    assert "survey.bin: has at least 20000001" in fracgm("register", "survey.bin", "map.npy").last


def test_a_stray_point_in_a_2d_target_changes_no_registration(fracgm):
    clean = fracgm("register", "00/velodyne/2.npy", "map.npy")
    np.save("map.npy", np.vstack([np.load("map.npy"), (1e4, 1e4, 0), (1, 1, 0.5)]))
    result = fracgm("register", "00/velodyne/2.npy", "map.npy")
    assert (result.code, result.out) == (0, clean.out)
