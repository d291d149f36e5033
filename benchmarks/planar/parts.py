"""The parts of the benchmark of 2D scans, motion models and scale."""

from __future__ import annotations

import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

from benchmarks.datasets import load_pairs
from benchmarks.localization import COLUMNS, follow, summary
from benchmarks.odometry.methods import KISS, METHODS
from benchmarks.paper.teaser import start_teaser
from benchmarks.planar import peers
from benchmarks.planar.logs import BUILDINGS, load_log
from benchmarks.planar.similarity import NOISE_BOUND, similar_matches
from benchmarks.tables import print_table
from fracgm_ros import Localizer, Odometry, register, register_correspondences
from fracgm_ros.geometry import Array, invert, pose_error, rigid, transform_points
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.simulation.lidar import SimulatedScan
from fracgm_ros.solver.motion import nearest_start

# Degrees and metres within which a step is right, and a pose in a map.
STEP_LIMITS, MAP_LIMITS = (5.0, 0.3), (10.0, 0.6)
# The first so many scans of each log are tracked. The correlation takes so many of those steps.
SCANS, CORRELATED = 500, 6
# Starts in each map, the scans within which each must be found, and those followed after that.
STARTS, WITHIN, LATER = 20, 5, 15
# Runs with an unknown scale; TEASER++ takes the last one.
SCALE_RUNS = 200


def steps(options: Namespace) -> None:
    """Odometry on real logs, in % of the steps, beside KISS-ICP and an exhaustive correlation."""
    cases = [(name, False) for name in BUILDINGS] + [("intel", True), ("csail", True)]
    names = [name + (", with wheels" if wheels else "") for name, wheels in cases]
    found = np.array(_on_all_cores(_track, cases))
    table = dict(zip(names, found, strict=True))
    plain = found[: len(BUILDINGS)]
    table["all, without wheels"] = [plain[:, 0].sum(), *np.average(plain[:, 1:], 0, plain[:, 0])]
    columns = "steps", "accepted and right", "accepted and wrong", "ms", f"{KISS} right"
    print_table("Log", [*columns, "correlation right", "its ms"], table, "{:.1f}")


def _track(name: str, with_wheels: bool) -> list[float]:
    log, odometry = load_log(name), Odometry(threads=1)
    scans, accepted, seconds = log.scans[:SCANS], {}, []
    for index, scan in enumerate(scans):
        step = odometry.add(scan, 0.1 * index, prior=log.wheels[index] if with_wheels else None)
        seconds.append(step.registration.timings["total"])
        accepted.update({index: step.pose} if step.accepted else {})
    rows, count = list(accepted), len(scans) - 1
    right = _right_steps(np.array([*accepted.values()]), log.poses[rows])
    ours = [
        count,
        100 * right.sum() / count,
        100 * (~right).sum() / count,
        1e3 * np.mean(seconds[5:]),
    ]
    if with_wheels:
        return [*ours, np.nan, np.nan, np.nan]
    kiss = _right_steps(peers.kiss_icp(scans), log.poses[:SCANS]) if KISS in METHODS else np.nan
    start, correlated = time.perf_counter(), []
    for index in np.linspace(1, count, CORRELATED).astype(int):
        pose = peers.correlate(scans[index], scans[index - 1])
        correlated += [*_right_steps(np.array([np.eye(4), pose]), log.poses[index - 1 : index + 1])]
    each = (time.perf_counter() - start) / CORRELATED
    return [*ours, 100 * np.mean(kiss), 100 * np.mean(correlated), 1e3 * each]


def _right_steps(poses: Array, truth: Array) -> Array:
    ours, true = (np.linalg.inv(each[:-1]) @ each[1:] for each in (poses, truth))
    return np.less([pose_error(*both) for both in zip(ours, true, strict=True)], STEP_LIMITS).all(1)


def maps(options: Namespace) -> None:
    """The odd scans of each log in a map of the even ones, and in the next building's map."""
    rows = dict(zip(BUILDINGS, _on_all_cores(_localize, [(n,) for n in BUILDINGS]), strict=True))
    print_table("Building", [*COLUMNS, "accepted in another building"], rows, "{}")


def _localize(name: str) -> list[str]:
    def stream(building: str, start: int) -> list[SimulatedScan]:
        log = load_log(building)
        rows = range(start | 1, min(start + 8 * WITHIN, len(log.scans)), 2)
        return [SimulatedScan(0.05 * i, log.scans[i], None, log.poses[i]) for i in rows]

    def outcomes(building: str, count: int, later: int) -> list[Any]:
        starts = np.linspace(0, len(load_log(building).scans) - 8 * WITHIN, count).astype(int)
        runs = (stream(building, start) for start in starts.tolist())
        return [follow(Localizer(prior_map, threads=1), r, WITHIN, later, MAP_LIMITS) for r in runs]

    prior_map = PriorMap(load_log(name).merged(slice(0, None, 2)))
    other = BUILDINGS[(BUILDINGS.index(name) + 1) % len(BUILDINGS)]
    found, foreign = outcomes(name, STARTS, LATER), outcomes(other, STARTS // 5, 1)
    accepted = sum(np.isfinite(each.first_fix) for each in foreign)
    return [*summary(found, WITHIN), f"{accepted} of {len(foreign)} runs"]


def level(options: Namespace) -> None:
    """The pairs of kitti_far, once the source is levelled to the target."""
    rows = {}
    for motion in ("6dof", "4dof"):
        outcomes = []
        for pair in load_pairs("kitti_far"):
            truth = nearest_start(pair.truth[None], "4dof")[0]
            source = transform_points(rigid((invert(truth) @ pair.truth)[:3, :3]), pair.source)
            result = register(source, pair.target, pair.voxel_size, motion=motion)
            limits = pair.max_rotation_deg, pair.max_translation
            is_right = np.less(pose_error(result.transform, truth), limits).all()
            outcomes.append([1, is_right, is_right and result.accepted])
        rows[motion] = np.sum(outcomes, axis=0)
    print_table("motion", ["pairs", "right", "accepted and right"], rows, "{}")


def scale(options: Namespace) -> None:
    """Scales from 0.1 to 10 among 1,000 matches of which 900 are wrong."""
    outcomes = []
    for seed in range(SCALE_RUNS + 1):
        source, target, truth = similar_matches(seed)
        result = register_correspondences(source, target, NOISE_BOUND, estimate_scale=True)
        outcomes.append([100 * (abs(result.scale / truth - 1) < 0.01), result.timings["total"]])
    rows = {"fracgm_ros": [SCALE_RUNS, *np.mean(outcomes[1:], axis=0)]}  # The first loads kernels.
    with start_teaser(os.environ.get("FRACGM_TEASER_PYTHON"), estimate_scale=True) as teaser:
        try:
            if teaser:
                similarity, seconds = teaser(source, target, NOISE_BOUND, True)
                is_right = abs(np.linalg.norm(similarity[:3, 0]) / truth - 1) < 0.01
                rows["TEASER++"] = [1, 100 * is_right, seconds]
        except TimeoutError as error:
            print(error)
    print_table("Method", ["runs", "within 1%, %", "mean seconds"], rows, "{:.3g}")


def _on_all_cores(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return [*pool.map(function, *zip(*cases, strict=True))]
