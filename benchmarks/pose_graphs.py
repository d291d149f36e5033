"""Pose graphs with as many false loops as true ones, beside GTSAM's GNC.

    pip install gtsam
    python -m benchmarks.pose_graphs [--graphs NAME ...] [--patterns ...] [--seeds 5] [--limit 300]

Times are CPU seconds of one process. The peer runs on the first seed, and stops at the limit.
"""

from __future__ import annotations

import argparse
import math
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from importlib.util import find_spec
from multiprocessing import get_context

import numpy as np

from benchmarks.datasets import DATA
from benchmarks.false_loops import (
    PATTERNS,
    is_odometry,
    position_error,
    public_graph,
    with_false_loops,
)
from benchmarks.tables import print_table
from fracgm_ros import solve_pose_graph
from fracgm_ros.io.g2o import PoseGraph

COLUMNS = ("Median error (m)", "Worst (m)", "First seed (m)", "CPU (s)", "GNC (m)", "GNC CPU (s)")


def ours(graph: PoseGraph) -> tuple[float, float]:
    """Return the distance from the clean optimum, and the time."""
    start = time.process_time()
    poses = solve_pose_graph(*graph[:3], is_odometry(graph)).poses
    return position_error(poses, graph.poses), time.process_time() - start


def gnc(graph: PoseGraph, limit: int) -> tuple[float, float]:
    """Do the same with `GncLMOptimizer`: its defaults, from odometry as known inliers."""
    import gtsam

    if graph.measurements.ndim == 2:
        measured = [gtsam.Pose2(*row) for row in graph.measurements]
        between, prior, order = gtsam.BetweenFactorPose2, gtsam.PriorFactorPose2, [0, 1, 2]
    else:
        measured = [gtsam.Pose3(matrix) for matrix in graph.measurements]
        between, prior, order = gtsam.BetweenFactorPose3, gtsam.PriorFactorPose3, [3, 4, 5, 0, 1, 2]
    factors, values, pose = gtsam.NonlinearFactorGraph(), gtsam.Values(), type(measured[0])()
    for (i, j), z, information in zip(graph.edges, measured, graph.information, strict=True):
        noise = gtsam.noiseModel.Gaussian.Information(information[np.ix_(order, order)])
        factors.add(between(int(i), int(j), z, noise))
    factors.add(prior(0, pose, gtsam.noiseModel.Isotropic.Sigma(len(order), 1e-4)))
    values.insert(0, pose)
    odometry = np.flatnonzero(is_odometry(graph)).tolist()
    for number, edge in enumerate(odometry, 1):
        pose = pose.compose(measured[edge])
        values.insert(number, pose)
    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers([*odometry, len(measured)])

    start = time.process_time()
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(start) + limit,) * 2)
    result = gtsam.GncLMOptimizer(factors, values, parameters).optimize()
    seconds = time.process_time() - start
    if graph.measurements.ndim == 2:
        poses = gtsam.utilities.extractPose2(result)
    else:
        poses = np.array([result.atPose3(k).matrix() for k in range(len(graph.poses))])
    return position_error(poses, graph.poses), seconds


def peer(graph: PoseGraph, limit: int) -> tuple[float, float]:
    """Run GNC in a process of its own. If that is ended, the error is NaN and the time infinite."""
    if not (limit and find_spec("gtsam")):
        return math.nan, math.nan
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        try:
            return process.submit(gnc, graph, limit).result()
        except BrokenProcessPool:
            return math.nan, math.inf


def main() -> None:
    files = {path.name.split(".")[0]: path for path in sorted(DATA.glob("graphs/*.g2o.gz"))}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--graphs", nargs="+", choices=files, default=list(files))
    parser.add_argument("--patterns", nargs="+", choices=PATTERNS, default=["mixed"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--limit", type=int, default=300, help="the peer's CPU seconds; 0: no peer")
    arguments = parser.parse_args()
    if not files:
        parser.error(f"{DATA / 'graphs'} holds no .g2o.gz files; set FRACGM_DATA")
    for pattern in arguments.patterns:
        rows = {}
        for name in arguments.graphs:
            clean = public_graph(files[name])
            graphs = [with_false_loops(clean, pattern, seed) for seed in range(arguments.seeds)]
            errors, seconds = np.transpose([ours(graph) for graph in graphs])
            own = np.median(errors), errors.max(), errors[0], np.median(seconds)
            rows[name] = *own, *peer(graphs[0], arguments.limit)
        print_table(pattern, COLUMNS, rows, "{:.3f}")


if __name__ == "__main__":
    main()
