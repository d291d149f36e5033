"""Lidar-inertial odometry beside rko-lio, which is given the true mounting and units.

python -m benchmarks.inertial accuracy   # errors and times on a real and six simulated runs
python -m benchmarks.inertial gaps       # one second of scans cut out of the real run
"""

from __future__ import annotations

import argparse
import importlib.util
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.datasets import DATA
from benchmarks.tables import print_table
from fracgm_ros import Odometry, read_cloud
from fracgm_ros.evaluation.metrics import trajectory_errors
from fracgm_ros.geometry import Array, invert, rigid
from fracgm_ros.io.imu import read_imu_table
from fracgm_ros.io.trajectories import read_trajectory
from fracgm_ros.modes.warmup import warm_up
from fracgm_ros.odometry import Step
from fracgm_ros.settings import Settings
from fracgm_ros.simulation.carriers import CARRIERS, ImuSetup, sweeps_along
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan
from fracgm_ros.simulation.robot import GRAVITY
from fracgm_ros.simulation.scenes import street

# Metres: the peer runs at each of these voxel sizes, and its best result counts.
PEER_VOXELS = (1.0, 0.5)
# The simulated IMUs: in the lidar as Livox has it; turned, and in deg/s; and far from the lidar.
SETUPS = {
    "handheld": ImuSetup(rigid(None, (0.04, 0.02, -0.03)), force_unit=GRAVITY),
    "drone": ImuSetup(
        rigid(Rotation.from_euler("xz", (180, 90), degrees=True).as_matrix(), (0.05, 0, -0.12)),
        gyro_unit=math.pi / 180,
    ),
    "car": ImuSetup(rigid(None, (-0.8, 0.3, -0.8))),
}
# Scans before a gap from which its run starts, and scans after it that are scored.
RUN_UP, SCORED = 30, 3


class Recording(NamedTuple):
    """Scans with their true poses, (N, 7) IMU rows, and the truth about that IMU."""

    scans: Sequence[SimulatedScan]
    imu: Array
    setup: ImuSetup


def courtyard() -> Recording:
    """Return the real run: key frames of a handheld Livox Avia, and its 200 Hz IMU."""
    folder = DATA / "long" / "courtyard"
    rows = zip(
        *read_trajectory(folder / "reference.tum"),
        sorted((folder / "scans").iterdir()),
        strict=True,
    )
    scans = [SimulatedScan(stamp, read_cloud(path), None, pose) for stamp, pose, path in rows]
    stamps, rates, forces = read_imu_table(folder / "imu.csv")
    assert forces is not None
    return Recording(scans, np.column_stack([stamps, rates, forces]), ImuSetup(force_unit=GRAVITY))


def simulated(name: str, count: int, seed: int, rest: float | None) -> Recording:
    """Return a run of one of the `CARRIERS` along a street."""
    scene = street(CARRIERS[name].speed * count / 10, seed)
    path = CARRIERS[name].path(scene, seed, rest)
    scans = sweeps_along(scene, path, count, Lidar(columns=512), seed)
    return Recording(scans, SETUPS[name].record(path, count / 10, seed), SETUPS[name])


def with_samples(recording: Recording) -> Iterator[tuple[SimulatedScan, Array]]:
    """Yield each scan with the IMU's rows up to its end."""
    ends = [s.stamp + (0 if s.times is None else s.times.max()) for s in recording.scans]
    cuts = np.searchsorted(recording.imu[:, 0], ends, side="right")
    return zip(recording.scans, np.split(recording.imu, cuts), strict=False)


def follow(recording: Recording, odometry: Odometry) -> Iterator[Step]:
    """Yield our steps. We are told nothing about the IMU."""
    for scan, rows in with_samples(recording):
        for row in rows.tolist():
            odometry.add_imu(row[0], row[1:4], row[4:])
        yield odometry.add(scan.points, scan.stamp, scan.times)


def _ours(recording: Recording) -> Array:
    return np.array(
        [s.pose if s.estimate is None else s.estimate for s in follow(recording, Odometry())]
    )


def _rko_lio(recording: Recording, voxel_size: float) -> Array:
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    setup, is_timed = recording.setup, recording.scans[0].times is not None
    lio, poses = LIO(LIOConfig(deskew=is_timed, voxel_size=voxel_size)), []
    for scan, rows in with_samples(recording):
        for row in rows:
            readings = row[4:] * setup.force_unit, row[1:4] * setup.gyro_unit
            lio.add_imu_measurement(*readings, round((row[0] + 10) * 1e9), setup.mount)
        times = np.zeros(len(scan.points)) if scan.times is None else scan.times
        with suppress(RuntimeError, ValueError):  # It refuses the scan, and keeps its pose.
            lio.register_scan(scan.points, (scan.stamp + 10 + times) * 1e9)
        poses.append(lio.pose().copy())
    return np.array(poses)


def _errors(poses: Array, truth: Array) -> list[float]:
    """Return the RMS of the aligned position error (cm), and of a step's (cm, deg)."""
    errors = trajectory_errors(poses, truth, np.zeros(len(poses)))
    columns = 100 * errors.ape[:, 0], 100 * errors.rpe[:, 0], errors.rpe[:, 1]
    return [math.sqrt(np.nanmean(each**2)) for each in columns]


def _compare(name: str, recording: Recording, has_peer: bool) -> dict[str, list[float]]:
    truth, rows = np.array([scan.pose for scan in recording.scans]), {}
    clocks = time.perf_counter, time.process_time

    def figures(run: partial[Array], truth: Array) -> list[float]:
        starts = [clock() for clock in clocks]
        poses = run()
        spent = [1e3 * (c() - start) / len(poses) for c, start in zip(clocks, starts, strict=True)]
        return [*_errors(poses[: len(truth)], truth), *spent]

    rows[f"{name}: with the IMU"] = figures(partial(_ours, recording), truth)
    alone = recording._replace(imu=recording.imu[:0])
    rows[f"{name}: without"] = figures(partial(_ours, alone), truth)
    if has_peer:
        # Its poses are those at a sweep's end, which is within 0.2 ms of the next one's start.
        ends = truth if recording.scans[0].times is None else truth[1:]
        if recording.scans[1].stamp - recording.scans[0].stamp > 1:  # It takes no such gap.
            recording, ends = recording._replace(scans=recording.scans[1:]), ends[1:]
        runs = (figures(partial(_rko_lio, recording, size), ends) for size in PEER_VOXELS)
        rows[f"{name}: rko-lio"] = min(runs)
    return rows


def accuracy(options: argparse.Namespace) -> None:
    """Print errors and times."""
    has_peer, rows = importlib.util.find_spec("rko_lio") is not None, {}
    if (DATA / "long" / "courtyard").is_dir():
        rows.update(_compare("courtyard", courtyard(), has_peer))
    for name in CARRIERS:
        for start, rest in ("from rest", 0.5), ("in motion", None):
            recording = simulated(name, options.scans, options.seed, rest)
            rows.update(_compare(f"{name}, {start}", recording, has_peer))
    columns = "APE, cm", "RPE, cm", "RPE, deg", "ms a scan", "CPU ms"
    print_table("Run", columns, rows, "{:.3g}")


def across_gap(recording: Recording, first: int, is_blind: bool) -> tuple[float, float]:
    """Return the worst error of `estimate` from the scan before a gap, in metres and deviations.

    The second that begins at scan `first` is left out; or, if `is_blind`, its scans are empty.
    """
    scans, start = recording.scans, max(first - RUN_UP, 0)
    after = next(k for k in range(first, len(scans)) if scans[k].stamp >= scans[first].stamp + 1)
    blind = [replace(scan, points=np.empty((0, 3))) for scan in scans[first:after] if is_blind]
    kept = [*scans[start:first], *blind, *scans[after : after + SCORED]]
    steps, last = list(follow(recording._replace(scans=kept), Odometry())), first - start - 1
    to_track, worst = steps[last].pose @ invert(kept[last].pose), np.zeros(2)
    for scan, step in zip(kept[last + 1 :], steps[last + 1 :], strict=True):
        assert step.estimate is not None and step.estimate_covariance is not None
        error = (step.estimate - to_track @ scan.pose)[:3, 3]
        distance = float(np.linalg.norm(error))
        deviation = math.sqrt(error @ step.estimate_covariance[:3, :3] @ error) / distance
        worst = np.maximum(worst, (distance, distance / deviation))
    return worst[0], worst[1]


def gaps(options: argparse.Namespace) -> None:
    """Print the errors across gaps."""
    recording, rows = courtyard(), {}
    places = range(1 + options.seed, len(recording.scans) - 8, options.every)
    for name, is_blind in ("scans left out", False), ("scans empty", True):
        metres, deviations = np.array([across_gap(recording, k, is_blind) for k in places]).T
        good = np.mean((metres <= 0.5) & (deviations <= 3))
        rows[name] = [len(metres), np.median(metres), metres.max(), deviations.max(), 100 * good]
    columns = "gaps", "median, m", "worst, m", "worst, deviations", "% within 0.5 m and 3"
    print_table("One second of", columns, rows, "{:.3g}")


def main() -> None:
    """Run the benchmark that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=("accuracy", "gaps"))
    parser.add_argument("--scans", type=int, default=100, help="of each simulated run")
    parser.add_argument("--every", type=int, default=5, help="scans between two gaps")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warm_up(Settings())
    {"accuracy": accuracy, "gaps": gaps}[options.benchmark](options)


if __name__ == "__main__":
    main()
