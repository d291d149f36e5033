"""Measure odometry beside small_gicp, windowed GICP and KISS-ICP. Tables go to standard output."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from benchmarks.odometry import sequences
from benchmarks.odometry.methods import GICP, METHODS, OURS, run
from benchmarks.odometry.random_runs import ablation, covariance
from benchmarks.odometry.refit import refit
from benchmarks.parts import announced, make_parser
from benchmarks.tables import print_table
from fracgm_ros.evaluation.metrics import differences
from fracgm_ros.geometry import Array
from fracgm_ros.simulation.lidar import SimulatedScan

Scans = Sequence[SimulatedScan]

# A step that errs by more is wrong: metres, degrees.
STEP_LIMITS = (0.3, 5.0)
# Seconds between scans in the longest gap, with room for the stamps' jitter.
LONGEST_GAP = 1.25
# A sequence shorter than so many scans is timed this often, and the median counts.
SHORT, TIMED_RUNS = 40, 3
# Scans between the two ends of a stretch over which drift is measured: 80 m.
STRETCH = 100


def real(options: Namespace) -> None:
    """Unaligned RMSE over the accepted scans, and time per scan, on every real sequence."""
    rows, ratios = {}, {}
    for name in options.sequences:
        scans, voxel_size = sequences.real(name), sequences.REAL[name]
        truth = np.linalg.inv(scans[0].pose) @ np.array([scan.pose for scan in scans])
        runs = {method: run(method, scans, voxel_size) for method in options.methods}
        for method in {OURS, GICP} & set(runs) if len(scans) < SHORT else ():
            again = [run(method, scans, voxel_size).seconds for _ in range(TIMED_RUNS - 1)]
            runs[method] = runs[method]._replace(seconds=np.median([runs[method].seconds, *again]))
        errors = {method: _rmse(found.poses, truth) for method, found in runs.items()}
        wrong = {
            m: (_errors(r.poses, scans, 1) >= STEP_LIMITS).any(1).sum() for m, r in runs.items()
        }
        ratios[name] = errors[OURS] / np.min([e for m, e in errors.items() if m != OURS], axis=0)
        rows[name] = [
            *(
                "{:.3f} m, {:.2f}°, {} wrong, {:.1f} ms".format(
                    *errors[m], wrong[m], 1e3 * r.seconds
                )
                for m, r in runs.items()
            ),
            "{:.2f}, {:.2f}".format(*ratios[name]),
            f"{runs[OURS].seconds / runs[GICP].seconds:.2f}" if GICP in runs else "",
            f"{np.count_nonzero(np.isnan(runs[OURS].poses[:, 0, 0]))} of {len(scans)}",
        ]
    columns = "errors / best peer's", f"time / {GICP}", "we reject"
    print_table("Sequence", [*options.methods, *columns], rows, "{}")
    regular = [ratio for name, ratio in ratios.items() if name not in sequences.WITH_GAPS]
    for label, chosen in ("all", [*ratios.values()]), ("without gaps", regular):
        if chosen:
            means = np.exp(np.log(chosen).mean(axis=0))
            print("Geometric mean of the ratios, {}: {:.2f}, {:.2f}\n".format(label, *means))


def steps(options: Namespace) -> None:
    """Steps that are rejected, and steps wrong by 0.3 m or 5°, also when scans are left out."""
    streams: dict[str, tuple[list[Scans], float]] = {"hall": ([sequences.hall()], 0.25)}
    for name in ("room_16", "corridor_16"):
        streams[name] = [sequences.real(name)], sequences.REAL[name]
    scans = sequences.real("kitti_drive")
    longest = int(LONGEST_GAP / (scans[1].stamp - scans[0].stamp))
    gapped = [scans[first::n] for n in range(2, longest + 1) for first in range(0, n, 2)]
    streams[f"kitti_drive, gaps to {scans[longest].stamp:.1f} s"] = gapped, 0.25

    rows = {}
    for name, (runs, voxel_size) in streams.items():
        rows[name] = [sum(len(each) - 1 for each in runs)]
        for method in options.methods:
            errors = np.vstack([_errors(run(method, s, voxel_size).poses, s, 1) for s in runs])
            wrong = np.count_nonzero((errors >= STEP_LIMITS).any(axis=1))
            rows[name].append(f"{np.count_nonzero(np.isnan(errors[:, 0]))}, {wrong}")
    print_table("Rejected, wrong", ["steps", *options.methods], rows, "{}")


def drift(options: Namespace) -> None:
    """Mean drift over 80 m of a simulated street."""
    rows = {}
    for name in sequences.SIMULATED:
        scans = sequences.simulated(name, count=STRETCH * 5 // 4)
        drifts = (
            _errors(run(m, scans).poses, scans, STRETCH).mean(axis=0) for m in options.methods
        )
        rows[name] = ["{:.3f} m, {:.3f}°".format(*each) for each in drifts]
    print_table("Lidar", options.methods, rows, "{}")


def _rmse(poses: Array, truth: Array) -> Array:
    known = np.isfinite(poses).all(axis=(1, 2))
    return np.sqrt(np.mean(differences(poses[known], truth[known]) ** 2, axis=0))


def _errors(poses: Array, scans: Scans, apart: int) -> Array:
    """Return (N, 2) metres and degrees of error between scans `apart`; NaN after a rejection."""
    truth = np.array([scan.pose for scan in scans])
    estimated, true = (np.linalg.inv(p[:-apart]) @ p[apart:] for p in (poses, truth))
    errors, known = np.full((len(true), 2), np.nan), np.isfinite(estimated).all(axis=(1, 2))
    errors[known] = differences(estimated[known], true[known])
    return errors


def main() -> None:
    parser = make_parser("odometry", __doc__, (real, steps, drift, covariance, ablation, refit))
    parser.add_argument("--sequences", nargs="+", choices=sequences.REAL, default=[*sequences.REAL])
    parser.add_argument("--peers", nargs="+", choices=METHODS, default=[*METHODS][1:])
    options = parser.parse_args()
    options.methods = [OURS, *options.peers]
    scans = sequences.simulated("32 beams, moving during the sweep", count=8)
    for method in options.methods:
        run(method, [*scans[:3], scans[-1]])  # loads the kernels
    for part in announced(options.parts):
        part(options)


if __name__ == "__main__":
    main()
