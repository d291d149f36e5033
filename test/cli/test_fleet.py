"""Many recordings and sweeps: serially, in local processes, and on a real Dask cluster."""

import csv
import json
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from fracgm_ros.cli.main import main

TRUTH = "--ground-truth", "/ground_truth"
ODD_NAME = '=1+1 <img src=x onerror="alert(1)">'


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    """Three drives, two of which have one name."""
    folder = tmp_path_factory.mktemp("fleet")
    paths = [folder / "monday" / "drive", folder / "tuesday" / "drive", folder / ODD_NAME]
    for seed, path in enumerate(paths):
        assert main(["simulate", str(path), "--scans=8", "--columns=400", f"--seed={seed}"]) == 0
    return paths


@pytest.fixture(scope="module")
def serial(bags, tmp_path_factory):
    out = tmp_path_factory.mktemp("serial")
    assert main(["evaluate", *map(str, bags), *TRUTH, "--sweep=c=1,2", f"--out={out}"]) == 0
    return out


def rows(out):
    with (out / "summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def trajectories(out):
    return {file.relative_to(out): file.read_text() for file in out.rglob("trajectory.tum")}


def test_each_combination_has_results_of_its_own(serial):
    assert len(set(trajectories(serial).values())) == len(rows(serial)) == 6
    for row in rows(serial):
        metrics = json.loads((serial / row["run"] / "metrics.json").read_text())
        assert metrics["settings"]["c"] == float(row["c"])
        assert metrics["ape"]["rmse"] == pytest.approx(float(row["ape_m"]), rel=1e-4)
    errors = [float(row["ape_m"]) for row in rows(serial)]
    assert errors == sorted(errors, reverse=True)


def test_names_stay_text(serial):
    page = (serial / "summary.html").read_text()
    assert "<img" not in page and "&lt;img src=x" in page
    assert not any(cell.startswith("=") for row in rows(serial) for cell in row.values())


def test_local_processes_give_the_same(bags, serial, fracgm, tmp_path):
    result = fracgm("evaluate", *bags, *TRUTH, "--sweep=c=1,2", "--jobs=2", "--out", tmp_path)
    assert result.code == 0 and trajectories(tmp_path) == trajectories(serial)


def test_dask_gives_the_same_although_a_worker_is_killed(bags, serial, fracgm, tmp_path):
    distributed = pytest.importorskip("distributed")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    address, out = f"tcp://127.0.0.1:{port}", tmp_path / "out"
    with ExitStack() as stack:

        def dask(*words):
            local = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
            command = [sys.executable, "-m", "dask", *words, *local]
            process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        dask("scheduler", f"--port={port}")
        workers = [dask("worker", address, "--nthreads=1", "--no-nanny") for _ in range(2)]
        with distributed.Client(address, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        is_over, done_at_kill = threading.Event(), []

        def kill_one_midway():
            while not (is_over.is_set() or any(out.rglob(".done"))):
                time.sleep(0.005)
            workers[0].kill()
            done_at_kill.append(len(list(out.rglob(".done"))))

        threading.Thread(target=kill_one_midway).start()
        flags = "--sweep=c=1,2", "--scheduler", address, "--out", out
        result = fracgm("evaluate", *bags, *TRUTH, *flags)
        is_over.set()
    assert result.code == 0 and trajectories(out) == trajectories(serial)
    assert 0 < done_at_kill[0] < 6


def test_a_broken_recording_fails_alone(bags, fracgm, tmp_path):
    (tmp_path / "broken.mcap").write_bytes(b"no recording")
    result = fracgm("evaluate", bags[0], tmp_path / "broken.mcap", "--out", tmp_path / "out")
    failed, good = rows(tmp_path / "out")
    assert result.code == 3 and (failed["status"], good["status"]) == ("failed", "ok")
    assert "broken.mcap" in failed["reason"]


def test_resume_does_only_what_is_missing_or_half_written(bags, serial, fracgm, tmp_path):
    out = shutil.copytree(serial, tmp_path / "out")
    runs = [out / row["run"] for row in rows(out)]
    shutil.rmtree(runs[0])
    (runs[1] / ".done").unlink()
    (runs[1] / "trajectory.tum").write_text("half")
    arguments = "evaluate", *bags, *TRUTH, "--sweep=c=1,2", "--out", out
    assert "--overwrite" in fracgm(*arguments).last
    assert "Ran 2 of 6" in fracgm(*arguments, "--resume").out
    assert trajectories(out) == trajectories(serial)
    assert "Ran 6 of 6" in fracgm(*arguments, "--resume", "--max-range=50").out


@pytest.mark.parametrize(
    ("flag", "change", "code"),
    [("--c=1", "same", 0), ("--max-range=1", "worse", 1), ("--voxel-size=2", "worse", 1)],
)
def test_a_baseline_shows_what_got_worse(bags, fracgm, tmp_path, flag, change, code):
    assert fracgm("evaluate", bags[0], *TRUTH, "--out", tmp_path / "old").code == 0
    flags = flag, "--baseline", tmp_path / "old", "--fail-if-worse", "--out", tmp_path / "new"
    assert fracgm("evaluate", bags[0], *TRUTH, *flags).code == code
    assert [row["change"] for row in rows(tmp_path / "new")] == [change]


def test_results_of_format_1_serve_as_a_baseline(bags, fracgm, tmp_path):
    stored = next(Path(__file__).with_name("format_1").rglob("metrics.json"))
    fracgm("evaluate", bags[0], *TRUTH, "--baseline", stored.parent, "--out", tmp_path)
    expected = json.loads(stored.read_text())["ape"]["rmse"]
    assert float(rows(tmp_path)[0]["baseline_ape_m"]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("sweep", "cause"), [("c", "must look like"), ("cc=1", "did you mean"), ("c=1,-1", "c must be")]
)
def test_a_bad_sweep_runs_nothing(bags, fracgm, tmp_path, sweep, cause):
    result = fracgm("evaluate", bags[0], "--sweep", sweep, "--out", tmp_path / "out")
    assert result.code == 2 and cause in result.last and not (tmp_path / "out").exists()
