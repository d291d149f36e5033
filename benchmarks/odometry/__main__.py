"""Print odometry's failed steps, time per scan and drift, beside KISS-ICP's."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import numpy as np

from benchmarks.odometry import sequences
from benchmarks.odometry.methods import METHODS, run
from fracgm_ros.evaluation.metrics import differences
from fracgm_ros.geometry import Array
from fracgm_ros.simulation.lidar import SimulatedScan

Scans = Sequence[SimulatedScan]

# A step that errs by more is wrong: metres, degrees.
STEP_LIMITS = (0.3, 5.0)
# Seconds between scans in the longest gap, with room for the stamps' jitter.
LONGEST_GAP = 1.25
# Runs of each method in turn, of which the median time counts.
TIMED_RUNS = 7
# Scans between the two ends of a stretch over which drift is measured: 80 m.
STRETCH = 100


def main() -> None:
    """Run the chosen tables."""
    tables = {"steps": _steps, "time": _time, "drift": _drift}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.odometry", description=__doc__)
    parser.add_argument("--only", choices=tables, help="print one table")
    only = parser.parse_args().only
    _warm_up()
    for name, table in tables.items():
        if only in (None, name):
            table()


def _warm_up() -> None:
    scans = sequences.simulated("32 beams, moving during the sweep", count=8)
    for method in METHODS:
        run(method, [*scans[:3], scans[-1]])


def _steps() -> None:
    _header("Steps rejected, or wrong by 5° or 0.3 m", "steps", *METHODS)
    for name, scans in (
        ("kitti_00", sequences.kitti_00()),
        ("kitti_drive", sequences.kitti_drive()),
    ):
        longest = min(int(LONGEST_GAP / (scans[1].stamp - scans[0].stamp)), len(scans) - 1)
        _failures(f"{name}, full rate", [scans])
        gapped = [scans[first::n] for n in range(2, longest + 1) for first in range(n)]
        _failures(f"{name}, every gap to {scans[longest].stamp:.1f} s", gapped)
    _failures("hall", [sequences.hall()])


def _failures(name: str, streams: Sequence[Scans]) -> None:
    streams = [scans for scans in streams if len(scans) > 1]
    cells = []
    for method in METHODS:
        errors = np.vstack([_errors(run(method, scans).poses, scans, 1) for scans in streams])
        failed = np.count_nonzero(~(errors < STEP_LIMITS).all(axis=1))
        cells.append("{} (worst {:.2f} m, {:.2f}°)".format(failed, *np.nanmax(errors, axis=0)))
    _row(name, len(errors), *cells)


def _time() -> None:
    _header("Time per scan at full rate", "points", *METHODS, "ratio")
    for name, scans in (
        ("kitti_00", sequences.kitti_00()),
        ("kitti_drive", sequences.kitti_drive()),
    ):
        seconds = [[run(method, scans).seconds for method in METHODS] for _ in range(TIMED_RUNS)]
        own, peer = 1e3 * np.median(seconds, axis=0)
        _row(name, len(scans[0].points), f"{own:.1f} ms", f"{peer:.1f} ms", f"{own / peer:.2f}")


def _drift() -> None:
    _header("Mean drift over 80 m of a simulated street", *METHODS)
    for name in sequences.SIMULATED:
        scans = sequences.simulated(name, count=STRETCH * 3 // 2)
        drifts = (_errors(run(m, scans).poses, scans, STRETCH).mean(axis=0) for m in METHODS)
        _row(name, *("{:.3f} m, {:.3f}°".format(*drift) for drift in drifts))


def _errors(poses: Array, scans: Scans, apart: int) -> Array:
    """Return (N, 2) metres and degrees of error between scans `apart`; NaN after a rejection."""
    truth = np.array([scan.pose for scan in scans])
    estimated, true = (np.linalg.inv(p[:-apart]) @ p[apart:] for p in (poses, truth))
    errors, known = np.full((len(true), 2), np.nan), np.isfinite(estimated).all(axis=(1, 2))
    errors[known] = differences(estimated[known], true[known])
    return errors


def _header(*titles: str) -> None:
    print()
    _row(*titles)
    _row(*["---"] * len(titles))


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
