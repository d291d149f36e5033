"""What ``fracgm evaluate`` costs beyond the registration, and how its memory grows."""

from __future__ import annotations

import argparse
import io
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from fracgm_ros import Odometry
from fracgm_ros.cli.main import main as fracgm
from fracgm_ros.simulation.bag import TRUTH_TOPIC, write_bag
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive
from fracgm_ros.simulation.scenes import street

# Runs of each kind, taken in turns; the median counts.
ROUNDS = 5


def arguments_for(bag: Path) -> list[str]:
    out = str(bag.with_name("results"))
    return ["evaluate", str(bag), "--ground-truth", TRUTH_TOPIC, "--out", out, "--overwrite"]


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


def peak_megabytes(bag: Path) -> float:
    """Return the peak resident memory of the command in a process of its own."""
    # A child's ru_maxrss starts at its parent's size, so the child reports its own high-water mark.
    script = (
        "import sys; from fracgm_ros.cli.main import main; assert main() == 0\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    command = [sys.executable, "-c", script, *arguments_for(bag)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return int(output.split()[-1]) / 1024


def measure_memory(scans: list[SimulatedScan], bag: Path) -> None:
    short_bag = bag.with_name(bag.name + "_short")
    write_bag(short_bag, scans[: len(scans) // 10], bag.name)
    peak_megabytes(short_bag)  # Fills the kernel cache: compiling takes memory of its own.
    short, long = peak_megabytes(short_bag), peak_megabytes(bag)
    print(f"peak memory: {len(scans) // 10} scans {short:.0f} MB, {len(scans)} scans", end="")
    print(f" {long:.0f} MB, ratio {long / short:.2f}")


def main() -> None:
    measures = {"time": measure_time, "memory": measure_memory}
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
