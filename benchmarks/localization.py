"""Measure localisation in a saved map. Tables go to standard output."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import DATA
from benchmarks.memory import in_fresh_process, peak_megabytes
from benchmarks.odometry import sequences
from benchmarks.parts import announced, make_parser
from benchmarks.registration.methods import KISS, METHODS
from benchmarks.tables import print_table
from fracgm_ros import Localizer, Odometry
from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.geometry import Array, pose_error, rigid, transform_points
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive
from fracgm_ros.simulation.scenes import street

# Each recording's map is merged from every n-th scan, at this resolution (m).
MAPS = {"solid_state": (10, 0.05), "campus": (2, 0.3), "kitti_drive": (4, 0.15)}
# Starts in each recording; scans within which it must be found; scans that are then tracked.
STARTS, WITHIN, LATER = 20, 10, 10
# Degrees and metres past which a pose is wrong.
LIMITS = 10.0, 1.0
# Streets of the town, the length (m) of each, the distance between them, and its points.
STREETS, STREET_LENGTH, STREET_SPACING, TOWN_POINTS = 10, 500.0, 150.0, 10_000_000


class Outcome(NamedTuple):
    """One run from one start."""

    first_fix: float  # scans until it, from 1; infinite if there is none
    seconds: float  # that those took
    later: int
    later_accepted: int
    wrong: int


def follow(
    localizer: Localizer,
    scans: Sequence[SimulatedScan],
    within: int = WITHIN,
    later: int = LATER,
    limits: tuple[float, float] = LIMITS,
) -> Outcome:
    """Feed scans until `later` ones after the first fix, or `within` without one."""
    first_fix, seconds, accepted, wrong = np.inf, 0.0, [], 0
    for number, scan in enumerate(scans, 1):
        step = localizer.add(scan.points, scan.stamp, scan.times)
        wrong += step.accepted and not np.less(pose_error(step.pose, scan.pose), limits).all()
        if first_fix < number:
            accepted.append(step.accepted)
        else:
            seconds += step.registration.timings["total"]
            first_fix = number if step.accepted else first_fix
        if len(accepted) >= later or first_fix > number >= within:
            break
    return Outcome(first_fix, seconds, len(accepted), sum(accepted), wrong)


def summary(found: Sequence[Outcome], within: int = WITHIN) -> list[str]:
    """Return the cells of `COLUMNS`."""
    first_fix, seconds, later, accepted, wrong = np.array(found).T
    return [
        f"{np.count_nonzero(first_fix <= within)} of {len(found)}",
        f"{np.median(first_fix):g} scans, {1e3 * np.median(seconds):.0f} ms",
        f"{accepted.sum():.0f} of {later.sum():.0f}",
        f"{wrong.sum():.0f}",
    ]


COLUMNS = "found", "median first fix", "later scans accepted", "wrong"


@cache
def _recording(name: str) -> tuple[PriorMap, list[SimulatedScan]]:
    """Return a recording's map, and its scans that are not in it."""
    (every, resolution), scans = MAPS[name], sequences.real(name)
    merged = np.vstack([transform_points(scan.pose, scan.points) for scan in scans[::every]])
    return PriorMap(voxel_means(merged, resolution)), [s for i, s in enumerate(scans) if i % every]


def _narrowed(scans: Sequence[SimulatedScan], degrees: float) -> list[SimulatedScan]:
    """Keep the view around the x axis, ahead or behind: the campus lidar is blocked ahead."""
    side = 1 if np.mean(scans[0].points[:, 0] > 0) > 0.45 else -1

    def ahead(points: Array) -> Array:
        azimuths = np.degrees(np.arctan2(points[:, 1], side * points[:, 0]))
        return points[np.abs(azimuths) <= degrees / 2]

    return [replace(scan, points=ahead(scan.points)) for scan in scans]


def _starts(count: int, every: int) -> list[int]:
    return np.unique(np.linspace(0, count - 2, STARTS).astype(int))[::every].tolist()


def recordings(options: Namespace) -> None:
    """Real scans that are not in the map, from evenly spaced starts."""
    rows = {}
    for name in MAPS:
        prior_map, whole = _recording(name)
        for degrees in (360, 70):
            scans, starts = _narrowed(whole, degrees), _starts(len(whole), options.every)
            # Near the end of a recording, the sensor goes the other way.
            runs = [
                scans[s:]
                if s + WITHIN <= len(scans) or 2 * s < len(scans)
                else _reversed(scans[: s + 1])
                for s in starts
            ]
            found = [follow(Localizer(prior_map), run) for run in runs]
            peer = _kiss_matcher(prior_map, [scans[s] for s in starts[::4]], sequences.REAL[name])
            rows[f"{name}, {'full view' if degrees == 360 else '70°'}"] = [*summary(found), peer]
    print_table("Recording", [*COLUMNS, f"{KISS}, one scan: right, wrong"], rows, "{}")


def _reversed(scans: Sequence[SimulatedScan]) -> list[SimulatedScan]:
    return [replace(scan, stamp=-scan.stamp) for scan in reversed(scans)]


def _kiss_matcher(prior_map: PriorMap, scans: Sequence[SimulatedScan], voxel_size: float) -> str:
    if KISS not in METHODS:
        return "–"
    answers = [METHODS[KISS](scan.points, prior_map.points, 2 * voxel_size) for scan in scans]
    errors = [pose_error(a.transform, scan.pose) for a, scan in zip(answers, scans, strict=True)]
    right, accepted = np.less(errors, LIMITS).all(axis=1), np.array([a.accepted for a in answers])
    seconds = np.median([answer.seconds for answer in answers])
    counts = np.count_nonzero(accepted & right), np.count_nonzero(accepted & ~right)
    return "{}, {} of {}; {:.0f} ms".format(*counts, len(scans), 1e3 * seconds)


def elsewhere(options: Namespace) -> None:
    """Scans in the map of another place, and a sensor that is carried elsewhere in its own."""
    rows = {}
    for name, other in ("campus", "kitti_drive"), ("kitti_drive", "campus"):
        localizer, scans = Localizer(_recording(other)[0]), _recording(name)[1][:WITHIN]
        steps = [localizer.add(scan.points, scan.stamp) for scan in scans]
        rows[f"{name} in the map of {other}"] = len(steps), sum(s.accepted for s in steps), "–"
    prior_map, scans = _recording("solid_state")
    for start, jump in ((0, 200), (100, 350), (300, 50))[:: options.every]:
        localizer = Localizer(prior_map)
        follow(localizer, scans[start:])
        offset = scans[start + 25].stamp - scans[jump].stamp
        moved = [replace(scan, stamp=scan.stamp + offset) for scan in scans[jump:]]
        found = follow(localizer, moved, within=20)
        rows[f"solid_state, carried from {start} to {jump}"] = 20, found.wrong, found.first_fix
    print_table("Case", ["scans", "wrong poses", "found again after"], rows, "{}")


def town_map(streets: int) -> Array:
    """Return the map of parallel streets, each with houses of its own."""
    per_street, parts = TOWN_POINTS // STREETS, []
    for index in range(streets):
        scans = drive(street(STREET_LENGTH, 100 + index), 50, Lidar(64, max_range=50), speed=100)
        points = voxel_means(np.vstack([transform_points(s.pose, s.points) for s in scans]), 0.1)
        chosen = np.random.default_rng(index).permutation(len(points))[:per_street]
        parts.append(points[chosen] + (0, index * STREET_SPACING, 0))
    return np.vstack(parts)


def town_drive(index: int, start: float, count: int) -> Iterator[SimulatedScan]:
    """Yield the scans of a drive in the town, with their poses in its map."""
    scene, shift = street(STREET_LENGTH, 100 + index), rigid(None, (0, index * STREET_SPACING, 0))
    scene = replace(scene, route=lambda x, route=scene.route: route(x + start))
    return (replace(scan, pose=shift @ scan.pose) for scan in drive(scene, count, seed=1))


def town(options: Namespace) -> None:
    """A simulated town with 5 km of streets, and a tenth of it. Times are in odometry steps."""
    rows = {f"{count} streets": in_fresh_process(_in_town, count) for count in (STREETS, 1)}
    columns = "points", "peak MB", "odometry step, ms", "tracking step", "first fix", "preparing, s"
    print_table("Map", [*columns, "found of 3", "wrong"], rows, "{:.3g}")


def _in_town(streets: int) -> list[float]:
    prior_map = PriorMap(town_map(streets))
    drives = [list(town_drive(k * 4 % streets, 60.0 + 130 * k, 60)) for k in range(3)]
    Localizer(drives[0][0].points).add(drives[0][1].points, 0.0)  # loads the kernels
    start = time.perf_counter()
    Localizer(prior_map).add(drives[0][0].points, 0.0)
    preparing, odometry, tracking, found = time.perf_counter() - start, [], [], []
    for scans in drives:
        peer, localizer = Odometry(), Localizer(prior_map)
        found.append(follow(localizer, scans, later=1))
        for scan in scans[12:]:
            odometry.append(peer.add(scan.points, scan.stamp).registration.timings["total"])
            tracking.append(localizer.add(scan.points, scan.stamp).registration.timings["total"])
    step, (first_fix, seconds, _, _, wrong) = np.mean(odometry), np.array(found).T
    in_steps = np.mean(tracking) / step, seconds.mean() / step
    rest = preparing, np.isfinite(first_fix).sum(), wrong.sum()
    return [len(prior_map.points), peak_megabytes(), 1e3 * step, *in_steps, *rest]


def main() -> None:
    parser = make_parser("localization", __doc__, (recordings, elsewhere, town))
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every N-th start")
    options = parser.parse_args()
    if not DATA.exists():
        parser.error(f"no real scans in {DATA}: set FRACGM_DATA")
    for part in announced(options.parts):
        part(options)


if __name__ == "__main__":
    main()
