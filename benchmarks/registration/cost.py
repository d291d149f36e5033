"""Time and memory, beside the peers. Run these with nothing else on the machine."""

from __future__ import annotations

import itertools
import time
from argparse import Namespace
from typing import Any

import numpy as np

from benchmarks.datasets import INDOOR_SETS, Pair, load_pairs
from benchmarks.memory import in_fresh_process, peak_megabytes
from benchmarks.registration.methods import KISS, METHODS, OURS, RANSAC, ours
from benchmarks.tables import print_table
from fracgm_ros import register
from fracgm_ros.geometry import Array, invert, pose_error
from fracgm_ros.modes.warmup import warm_up
from fracgm_ros.settings import Settings
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import street

# Every n-th pair of each set is timed.
TIMED = {"3DMatch": 24, "kitti": 1}
HARD_EVERY = {"3DMatch": 24, "3DLoMatch": 10}
# Seconds, and every n-th pair of these sets, on which a time limit is tried.
TIME_LIMITS = (0.05, 0.1)
LIMITED_SETS = {"3DLoMatch": 20, "cabinet": 4, "solid_state_low": 4, "solid_state_map": 4}
# Open3D's RANSAC can take minutes for one pair of lidar scans, so it is timed on the last alone.
RANSAC_LIDAR_PAIRS = 1
# Seconds between methods: the peers' idle threads spin for a while.
PAUSE = 0.05
# Beams and columns of the simulated lidar, with the voxel size: points and voxels both grow.
SIZES = ((64, 2160, 0.3), (128, 3240, 0.17), (256, 5400, 0.095))


def speed(options: Namespace) -> None:
    """Milliseconds from raw points to the answer. The methods take turns on each pair."""
    for name, every in TIMED.items():
        pairs = load_pairs(name)[:: every * (options.every if every > 1 else 1)]
        answers: dict[str, list[Any]] = {method: [] for method in METHODS}
        for pair in pairs:
            for method, solve in METHODS.items():
                if method == OURS and not answers[method]:
                    solve(pair.source, pair.target, pair.voxel_size)  # loads the kernels
                if pair in _timed(pairs, method, name):
                    time.sleep(PAUSE)
                    answers[method].append(solve(pair.source, pair.target, pair.voxel_size))
        times = {m: 1e3 * np.array([a.seconds for a in each]) for m, each in answers.items()}
        rows = {}
        for method, each in times.items():
            ratios = np.median(each) / np.median(times[OURS]), each.mean() / times[OURS].mean()
            posed = zip(_timed(pairs, method, name), answers[method], strict=True)
            right = 100 * np.mean([pair.is_right(answer.transform) for pair, answer in posed])
            peak = in_fresh_process(_peak_of, method, name)
            rows[method] = [right, np.median(each), each.mean(), *ratios, peak]
        columns = "right, %", "median ms", "mean ms", "median / ours", "mean / ours", "peak MB"
        print_table(f"{name}, {len(pairs)} pairs", columns, rows, "{:.1f}")
        for method in [m for m in (OURS, KISS) if m in METHODS]:
            stages = [answer.stages for answer in answers[method]]
            medians = {s: np.median([1e3 * each.get(s, 0) for each in stages]) for s in stages[0]}
            print_table("Median ms", medians, {method: medians.values()}, "{:.1f}")


def hard(options: Namespace) -> None:
    """Milliseconds on both indoor sets beside KISS-Matcher, and how closely `time_limit` holds."""
    methods, rows = [name for name in (OURS, KISS) if name in METHODS], {}
    for name, every in HARD_EVERY.items():
        pairs, seconds = load_pairs(name)[:: every * options.every], []
        warm_up(Settings())
        for pair, method in itertools.product(pairs, methods):
            time.sleep(PAUSE)
            seconds.append(METHODS[method](pair.source, pair.target, pair.voxel_size).seconds)
        times = 1e3 * np.reshape(seconds, (len(pairs), len(methods))).T
        for method, each in zip(methods, times, strict=True):
            figures = np.median(each), each.mean(), each.mean() / times[0].mean()
            rows[f"{name}, {len(pairs)} pairs: {method}"] = figures
    print_table("Set", ("median ms", "mean ms", "mean / ours"), rows, "{:.1f}")

    pairs = [pair for name in LIMITED_SETS for pair in load_pairs(name)[:: LIMITED_SETS[name]]]
    shares = {f"{limit:g} s": _shares_of_limit(pairs, limit) for limit in TIME_LIMITS}
    print_table("time_limit", ("ran out, %", "longest, in limits"), shares)


def _shares_of_limit(pairs: list[Pair], limit: float) -> tuple[float, float]:
    """Return how often the limit ran out, and the longest time after preparing, over the limit."""
    results = [register(pair.source, pair.target, time_limit=limit) for pair in pairs]
    spent = [result.timings["total"] - result.timings["surfaces"] for result in results]
    ran_out = np.mean(["time_limit" in result.reason for result in results])
    return 100 * float(ran_out), max(spent) / limit


def scaling(options: Namespace) -> None:
    """Simulated streets of up to 1,200,000 points a cloud, and the cost of a stray point."""
    rows = {}
    for beams, columns, voxel_size in SIZES:
        scene, lidar = street(40), Lidar(beams, columns)
        poses = scene.route(np.array([5.0, 0.0]))
        source, target = (lidar.scan(scene, pose, seed) for seed, pose in enumerate(poses))
        truth = invert(poses[1]) @ poses[0]
        rows[f"{len(source):,} points, voxel {voxel_size}"] = in_fresh_process(
            _measure, source, target, voxel_size, truth
        )
    stray = np.vstack([[1e9, 0, 0], source])
    rows["the same and one 1e9 m away"] = in_fresh_process(
        _measure, stray, target, voxel_size, truth
    )
    print_table("Source", ("ms", "peak MB", "error, mm"), rows, "{:.1f}")


def _timed(pairs: list[Pair], method: str, name: str) -> list[Pair]:
    return pairs[-RANSAC_LIDAR_PAIRS:] if method == RANSAC and name not in INDOOR_SETS else pairs


def _measure(source: Array, target: Array, voxel_size: float, truth: Array) -> list[float]:
    answers = [ours(source, target, voxel_size) for _ in range(4)]
    error = pose_error(answers[0].transform, truth)[1]
    return [
        1e3 * np.median([answer.seconds for answer in answers[1:]]),
        peak_megabytes(),
        1e3 * error,
    ]


def _peak_of(method: str, name: str) -> float:
    for pair in _timed(load_pairs(name), method, name)[:3]:
        METHODS[method](pair.source, pair.target, pair.voxel_size)
    return peak_megabytes()
