"""What ``fracgm evaluate`` costs beyond the registration, and how its memory grows."""

from __future__ import annotations

import argparse
import io
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from benchmarks.memory import in_fresh_process, peak_megabytes
from fracgm_ros import Odometry
from fracgm_ros.cli.main import main as fracgm
from fracgm_ros.simulation.bag import TRUTH_TOPIC, write_bag
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive
from fracgm_ros.simulation.scenes import street

# Runs of each kind, taken in turns; the median counts.
ROUNDS = 5
# Recordings of a fleet.
FLEET = 8


def arguments_for(*bags: Path) -> list[str]:
    out = str(bags[0].with_name("results"))
    return ["evaluate", *map(str, bags), "--ground-truth", TRUTH_TOPIC, "--out", out, "--overwrite"]


def seconds_of_registration(scans: list[SimulatedScan]) -> float:
    """Time odometry on the points that the bag holds, already in memory as float64."""
    clouds = [scan.points.astype(np.float32).astype(np.float64) for scan in scans]
    start, odometry = time.perf_counter(), Odometry()
    for scan, points in zip(scans, clouds, strict=True):
        odometry.add(points, scan.stamp)
    return time.perf_counter() - start


def seconds_of_evaluation(bag: Path) -> float:
    """Time the whole command, from its flags to its report, in a process that has its imports."""
    start = time.perf_counter()
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        code = fracgm(arguments_for(bag))
    if code:
        raise SystemExit(errors.getvalue())
    return time.perf_counter() - start


def measure_time(scans: list[SimulatedScan], bag: Path) -> None:
    seconds_of_evaluation(bag)  # Imports the modules and loads the kernels.
    runs = [(seconds_of_registration(scans), seconds_of_evaluation(bag)) for _ in range(ROUNDS)]
    alone, whole = (1e3 * statistics.median(side) / len(scans) for side in zip(*runs, strict=True))
    print(f"time a scan: registration {alone:.1f} ms, evaluation {whole:.1f} ms", end="")
    print(f", ratio {whole / alone:.2f}")


def _peak_of(arguments: list[str]) -> float:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        if fracgm(arguments):
            raise RuntimeError(errors.getvalue())
    return peak_megabytes()


def _first_tenth(scans: list[SimulatedScan], bag: Path) -> Path:
    short_bag = bag.with_name(bag.name + "_short")
    if not short_bag.exists():
        write_bag(short_bag, scans[: len(scans) // 10], bag.name)
    return short_bag


def _print_memory(whose: str, commands: list[list[str]]) -> None:
    short, long = (in_fresh_process(_peak_of, command) for command in commands)
    print(f"{whose} peak memory: a tenth {short:.0f} MB, whole {long:.0f} MB", end="")
    print(f", ratio {long / short:.2f}")


def measure_memory(scans: list[SimulatedScan], bag: Path) -> None:
    _print_memory("the command's", [arguments_for(_first_tenth(scans, bag)), arguments_for(bag)])


def measure_fleet(scans: list[SimulatedScan], bag: Path) -> None:
    """Time whole processes, on copies of the bag."""

    def fleet_of(original: Path, jobs: int) -> list[str]:
        copies = [original.with_name(f"{original.name}_{number}") for number in range(FLEET)]
        for copy in copies:
            if not copy.exists():
                shutil.copytree(original, copy, copy_function=os.link)
        return [*arguments_for(*copies), f"--jobs={jobs}"]

    seconds = []
    for jobs in 1, 2:
        command = [sys.executable, "-m", "fracgm_ros.cli", *fleet_of(bag, jobs)]
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        seconds.append(time.perf_counter() - start)
    serial, parallel = seconds
    print(f"{FLEET} recordings: serial {serial:.1f} s, --jobs 2 {parallel:.1f} s", end="")
    print(f", ratio {parallel / serial:.2f}")
    _print_memory("the coordinator's", [fleet_of(_first_tenth(scans, bag), 2), fleet_of(bag, 2)])


def main() -> None:
    measures = {"time": measure_time, "memory": measure_memory, "fleet": measure_fleet}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=measures)
    parser.add_argument("--scans", type=int, default=300)
    parser.add_argument("--storage", choices=("sqlite3", "mcap"), default="sqlite3")
    parser.add_argument("--beams", type=int, default=Lidar.beams)
    parser.add_argument("--columns", type=int, default=Lidar.columns)
    arguments = parser.parse_args()
    lidar = Lidar(arguments.beams, arguments.columns)
    scans = list(drive(street(arguments.scans), arguments.scans, lidar))
    print(f"{len(scans)} scans of about {len(scans[0].points)} points, {arguments.storage}")
    with tempfile.TemporaryDirectory() as folder:
        bag = Path(folder, arguments.storage)
        write_bag(bag, scans, arguments.storage)
        for name in [arguments.only] if arguments.only else measures:
            measures[name](scans, bag)


if __name__ == "__main__":
    main()
