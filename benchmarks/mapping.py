"""Mapping: accuracy beside odometry and KISS-SLAM, false loops, and cost. Times are CPU seconds."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.util import find_spec
from itertools import chain, cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.datasets import DATA
from benchmarks.memory import in_fresh_process, peak_megabytes
from benchmarks.odometry.sequences import real
from benchmarks.parts import announced, make_parser
from benchmarks.tables import print_table
from fracgm_ros import Localizer, Mapper, Odometry, align
from fracgm_ros.evaluation.metrics import fit_rigidly, inverses
from fracgm_ros.geometry import Array, pose_error, transform_points
from fracgm_ros.io.laser_scan import LASER_TYPE
from fracgm_ros.io.recordings import open_recording
from fracgm_ros.io.scans import read_scan
from fracgm_ros.io.trajectories import read_trajectory
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.mapping.picture import picture_of
from fracgm_ros.modes.warmup import warm_up
from fracgm_ros.settings import Settings
from fracgm_ros.simulation import buildings
from fracgm_ros.simulation.lidar import Lidar, drive

LOGS = ("intel", "fr079", "csail")
# Seconds between the scans of a 2D log that are used, beside those with a reference.
PERIOD = 0.2
# Two scans are a revisit if they are this many scans apart, and within this many metres.
REVISIT_SCANS, REVISIT_DISTANCE = 100, 2.0
# Revisits whose two scans are aligned, at most.
REVISITS = 40
# Metres and degrees within which a pose is right; metres from a mapped pose that the map reaches.
RIGHT_DISTANCE, RIGHT_ANGLE, REACH = 0.3, 5.0, 2.0
SCANNER = Lidar(1, 360, (0.0, 0.0), max_range=8.0, noise=0.02)
LIDAR = Lidar(16, 360, (-15.0, 15.0), max_range=12.0, noise=0.02)


class Row(NamedTuple):
    """A scan, with its reference pose and that of the wheels where there are any."""

    stamp: float
    points: Array
    pose: Array | None
    wheels: Array | None = None


@cache
def rows_of(name: str) -> list[Row]:
    """Return one of `LOGS`, or a real 3D sequence."""
    if name not in LOGS:
        return [Row(scan.stamp, scan.points, scan.pose) for scan in real(name)]
    folder = DATA / "raw_2d" / name
    (stamps, wheels), (known, poses) = (
        read_trajectory(folder / file) for file in ("wheels.tum", "keyframes.tum")
    )
    assert stamps is not None and known is not None
    truth = dict(zip(np.searchsorted(stamps, known).tolist(), poses, strict=True))
    used = {*np.unique(stamps // PERIOD, return_index=True)[1].tolist(), *truth}
    with open_recording(folder / "bag") as bag:
        topics = [topic.name for topic in bag.topics.values() if topic.type == LASER_TYPE]
        return [
            Row(stamps[n], read_scan(record.decode(), with_times=False)[0], truth.get(n), wheels[n])
            for n, record in enumerate(bag.records(topics))
            if n in used
        ]


def follow(tracker: Any, rows: Iterable[Row]) -> tuple[Array, float]:
    """Return each row's pose, NaN if it has none, and the seconds that all took."""
    began = time.process_time()
    steps = (
        (s.accepted, s.pose) for s in (tracker.add(r.points, r.stamp, prior=r.wheels) for r in rows)
    )
    poses = np.array([pose if is_accepted else np.nan * pose for is_accepted, pose in steps])
    if isinstance(tracker, Mapper):
        poses[np.isfinite(poses[:, 0, 0])] = tracker.trajectory()[1]
    return poses, time.process_time() - began


def ape(places: Array, truth: Array) -> float:
    """Return the RMS distance between (N, 3) places, after the best rigid fit."""
    places, truth = (each[np.isfinite(places + truth).all(axis=1)] for each in (places, truth))
    errors = transform_points(fit_rigidly(places, truth), places) - truth
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def truth_of(rows: list[Row]) -> Array:
    return np.array([np.full((4, 4), np.nan) if row.pose is None else row.pose for row in rows])


def relative_errors(poses: Array, truth: Array, pairs: Array) -> Array:
    """Return the metres by which the step between each of (P, 2) scans is off."""
    return disagreements(poses, pairs, inverses(truth[pairs[:, 0]]) @ truth[pairs[:, 1]])


def disagreements(poses: Array, pairs: Array, aligned: Array) -> Array:
    """Return the metres between the step of each of (P, 2) scans and their own alignment."""
    steps = inverses(poses[pairs[:, 0]]) @ poses[pairs[:, 1]]
    distances: Array = np.linalg.norm((steps - aligned)[:, :3, 3], axis=1)
    return distances


def finished(mapper: Mapper) -> FinishedMap:
    found = mapper._builder.finish()
    assert found is not None
    return found


def kiss_slam(rows: list[Row], voxel_size: float | None) -> tuple[Array, float]:
    from kiss_slam.config import load_config
    from kiss_slam.slam import KissSLAM

    config = load_config(None)
    config.odometry.preprocessing.deskew, config.odometry.registration.max_num_threads = False, 1
    config.odometry.mapping.voxel_size = voxel_size or config.odometry.mapping.voxel_size
    slam, began = KissSLAM(config), time.process_time()
    for row in rows:
        slam.process_scan(row.points, np.empty(0))
    slam.generate_new_node()
    slam.local_map_graph.erase_last_local_map()
    return np.array(slam.fine_grained_optimization()[0]), time.process_time() - began


def nclt(arguments: Any) -> None:
    """A Segway on a campus, 798 m. KISS-SLAM runs where it is installed."""
    rows = rows_of("nclt")
    runs = {"Mapper": follow(Mapper(), rows), "Odometry": follow(Odometry(), rows)}
    if find_spec("kiss_slam"):
        runs["KISS-SLAM"] = kiss_slam(rows, arguments.peer_voxel)
    truth, rtk = truth_of(rows), np.loadtxt(DATA / "long" / "nclt" / "rtk.txt")
    stamps = [row.stamp for row in rows]
    surveyed = np.column_stack([np.interp(stamps, rtk[:, 0], axis) for axis in rtk[:, 1:].T])
    pairs = cKDTree(truth[:, :3, 3]).query_pairs(REVISIT_DISTANCE, output_type="ndarray")
    pairs = pairs[np.ptp(pairs, axis=1) > REVISIT_SCANS]
    pairs = pairs[:: len(pairs) // REVISITS + 1]
    starts = inverses(truth[pairs[:, 0]]) @ truth[pairs[:, 1]]
    fits = [
        align(rows[j].points, rows[i].points, T) for (i, j), T in zip(pairs, starts, strict=True)
    ]
    aligned = np.array([fit.transform * (1 if fit.accepted else np.nan) for fit in fits])
    runs["Reference"] = truth, np.nan
    table = {
        name: [
            ape(poses[:, :3, 3], truth[:, :3, 3]),
            ape(poses[:, :3, 3], surveyed),
            *np.nanpercentile(disagreements(poses, pairs, aligned), [50, 100]),
            seconds,
        ]
        for name, (poses, seconds) in runs.items()
    }
    columns = "APE (m)", "Against RTK (m)", "Revisits, median (m)", "Worst (m)", "CPU (s)"
    print_table("Method", columns, table, "{:.3f}")


def logs(_: Any) -> None:
    """Three buildings by a 2D scanner with wheels."""
    table = {}
    for name in LOGS:
        rows = rows_of(name)
        runs, truth = [follow(each, rows) for each in (Mapper(), Odometry())], truth_of(rows)
        errors = [ape(poses[:, :3, 3], truth[:, :3, 3]) for poses, _ in runs]
        table[name] = [*errors, runs[0][1] / runs[1][1]]
    print_table("Log", ["APE (m)", "Odometry's (m)", "CPU, times odometry's"], table, "{:.3f}")


def localise(_: Any) -> None:
    """The first half of a run is mapped. The rest is localised from its true start."""
    table = {}
    for name in ("nclt", *LOGS):
        rows, mapper = rows_of(name), Mapper()
        truth = truth_of(rows)
        known = np.flatnonzero(np.isfinite(truth[:, 0, 0]))
        mapped, half = known[: len(known) // 2], known[len(known) // 2]
        poses = follow(mapper, rows[:half])[0]
        mapped = mapped[np.isfinite(poses[mapped, 0, 0])]
        # A pose is due where the reference puts it from the nearest mapped scan.
        distances, nearest = cKDTree(truth[mapped, :3, 3]).query(np.nan_to_num(truth[:, :3, 3]))
        due = poses[mapped[nearest]] @ inverses(truth[mapped[nearest]]) @ truth
        with tempfile.TemporaryDirectory() as folder:
            mapper.save(
                file := Path(folder, "map.yaml" if name in LOGS else "map.pcd"), origin=np.eye(4)
            )
            localizer, is_right = Localizer(file), []
        localizer.reset(due[half])
        for n, row in enumerate(rows[half:], half):
            step = localizer.add(row.points, row.stamp, prior=row.wheels)
            if row.pose is not None and distances[n] < REACH:
                found = step.estimate
                angle, distance = (np.inf, np.inf) if found is None else pose_error(found, due[n])
                is_right.append(angle < RIGHT_ANGLE and distance < RIGHT_DISTANCE)
        table[name] = [len(is_right), round(100 * float(np.mean(is_right)), 1)]
    print_table("Recording", ["Poses in the map's reach", "Right (%)"], table, "{:g}")


def look_alikes(arguments: Any) -> None:
    """Simulated aisles and storeys that are alike. A loop is false if it is half a metre off."""
    table = {}
    for name, scene, lidar, count in (
        ("aisles, 2D", buildings.warehouse(4, 30), SCANNER, 1250),
        ("aisles, 3D", buildings.warehouse(2, 40), LIDAR, 900),
        ("storeys, 3D", buildings.storeys(), LIDAR, 460),
    ):
        errors, apes = [], []
        for seed in range(arguments.seeds):
            scans = drive(scene, count, lidar, speed=3.0, seed=seed)
            rows, mapper = [Row(s.stamp, s.points, s.pose) for s in scans], Mapper()
            poses, truth = follow(mapper, rows)[0], truth_of(rows)
            found, is_placed = finished(mapper), np.isfinite(poses[:, 0, 0])
            scan_of = cKDTree(found.poses.reshape(-1, 16)).query(found.key_poses.reshape(-1, 16))[1]
            errors += [*relative_errors(found.poses, truth[is_placed], scan_of[found.loops])]
            apes.append(ape(poses[:, :3, 3], truth[:, :3, 3]))
        table[name] = [len(errors), np.sum(np.array(errors) > 0.5), round(max(apes), 3)]
    print_table("Scene", ["Loops", "False", "Worst APE (m)"], table, "{:g}")


def _to_and_fro(kilometres: float) -> list[float]:
    warm_up(Settings())
    rows, mapper = rows_of("nclt"), Mapper()

    def replayed() -> Iterator[Row]:
        for number, row in enumerate(cycle(chain(rows, rows[-2:0:-1]))):
            yield row._replace(stamp=float(number))

    seconds = follow(mapper, islice(replayed(), round(1000 * kilometres)))[1]
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        mapper.save(Path(folder, "map.pcd"))
    return [seconds, time.process_time() - began, peak_megabytes()]


def distance(_: Any) -> None:
    """nclt's scans, a metre apart, played to and fro: nearly all of the way is a revisit."""
    table = {f"{km} km": in_fresh_process(_to_and_fro, km) for km in (1, 10)}
    print_table("Distance", ["CPU (s)", "Saving (s)", "Peak memory (MB)"], table, "{:.0f}")


def picture(arguments: Any) -> None:
    """The docs' picture, of a lap and a quarter around a simulated block of offices."""
    mapper, lidar = Mapper(), Lidar(1, 720, (0.0, 0.0), max_range=12.0)
    follow(
        mapper,
        [Row(s.stamp, s.points, None) for s in drive(buildings.offices(), 520, lidar, speed=2)],
    )
    arguments.picture.write_bytes(picture_of(finished(mapper)))


def main() -> None:
    parser = make_parser("mapping", __doc__, [nclt, logs, localise, look_alikes, distance, picture])
    parser.add_argument("--seeds", type=int, default=3, help="of the simulated drives")
    parser.add_argument("--peer-voxel", type=float, help="KISS-SLAM's, in metres; else its default")
    parser.add_argument("--picture", type=Path, default=Path("docs/images/map.png"))
    arguments = parser.parse_args()
    warm_up(Settings())
    for part in announced(arguments.parts):
        part(arguments)


if __name__ == "__main__":
    main()
