"""Seeded random drives with exact truth: how honest the covariance is, and what FracGM gains."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.registration.ablation import ESTIMATORS, MAX_ITERATIONS, Weights
from benchmarks.tables import print_table
from fracgm_ros import Odometry
from fracgm_ros.geometry import Array, exp, invert, log, rigid
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import Scene, Solid, corridor, room, street
from fracgm_ros.solver.with_prior import BOUND, DISTANCE, PRECISION, RESIDUAL, WEIGHT
from fracgm_ros.tracking import alignment

RUNS, ABLATED_RUNS, SCANS = 200, 40, 15
LIDARS = {
    "2D": Lidar(1, 360, (0.0, 0.0), 20.0),
    "16 beams": Lidar(16, 600, (-15.0, 15.0)),
    "32 beams": Lidar(32, 360),
}
# For each quality of wheels, the error of their scale and the chance of a slip in a step.
PRIORS = {"none": None, "good": (0.01, 0.0), "poor": (0.1, 0.0), "slipping": (0.02, 0.2)}


class RandomRun(NamedTuple):
    """What was drawn, and for each later scan the errors of `estimate`: position, then rotation."""

    kinds: tuple[str, str, str]
    errors: Array  # (N, 2): metres and radians
    sigmas: Array  # (N, 2): the same in stated standard deviations, along the error
    deviations: Array  # (N,): metres; the stated standard deviation of the position, where largest


def _tunnel(seed: int) -> Scene:
    rng = np.random.default_rng(seed)
    places = np.arange(-30, 30, 6) + rng.uniform(-2, 2, 10)
    crates = [Solid("box", (x, rng.choice([-1.3, 1.3]), 0.7), (0.25, 0.3, 0.7)) for x in places]
    return replace(corridor(), solids=[*corridor().solids, *crates])


SCENES: dict[str, Callable[[int], Scene]] = {
    "street": lambda seed: street(30, seed),
    "room": room,
    "tunnel": _tunnel,
    "bare corridor": lambda _: corridor(),
}


def random_run(seed: int, traffic: bool = False, prior: str | None = None) -> RandomRun:
    """Draw a scene, a sensor, its noise, a speed and wheels, and track `SCANS` sweeps."""
    rng = np.random.default_rng(seed)
    place, sensor, drawn = (str(rng.choice([*each])) for each in (SCENES, LIDARS, PRIORS))
    scene, wheels = SCENES[place](seed), PRIORS[prior or drawn]
    lidar = replace(LIDARS[sensor], noise=rng.uniform(0.005, 0.03))
    speed, surge = scene.speed * rng.uniform(0, 1.5), scene.speed * rng.uniform(0, 0.1)
    offsets = lidar.column_times() if rng.random() < 0.5 else np.zeros(1)
    scale, odometry, rows = 1 + rng.normal() * (wheels or (0,))[0], Odometry(threads=1), []
    for index in range(SCANS):
        times = index / lidar.rate + offsets
        poses = scene.route(speed * times + surge * np.sin(2 * times))
        if lidar.beams == 1:
            poses = np.array([rigid(_level(T), (*T[:2, 3], 1.0)) for T in poses])
        if not index:
            first = last = told = poses[0]
        if wheels:
            step = log(invert(last) @ poses[0]) * scale * (1 + 2 * (rng.random() < wheels[1]))
            told, last = told @ exp(step), poses[0]
        solids = [*scene.solids, *(_traffic(first, scene, index) if traffic else ())]
        points, offset = lidar.sweep(replace(scene, solids=solids), poses, rng)
        timed = offset if len(offsets) > 1 else None
        found = odometry.add(points, times[0], timed, prior=told if wheels else None)
        if index and found.estimate is not None and found.estimate_covariance is not None:
            rows.append(
                _errors(found.estimate, found.estimate_covariance, invert(first) @ poses[0])
            )
    table = np.reshape(rows, (-1, 5))
    return RandomRun((place, sensor, prior or drawn), table[:, :2], table[:, 2:4], table[:, 4])


def _level(pose: Array) -> Array:
    return exp(np.r_[0, 0, 0, 0, 0, np.arctan2(pose[1, 0], pose[0, 0])])[:3, :3]


def _traffic(start: Array, scene: Scene, index: int) -> list[Solid]:
    """Return things that pass on both sides at the scene's usual speed: lorries, or people."""
    size = scene.speed / 4 + 0.1
    places = ((x * size + scene.speed * index / 10, y * size + np.sign(y) * 0.5, 0, 1)
              for x, y in ((3, 1.2), (-4, -1.2), (7, -1.2)))  # fmt: skip
    return [Solid("box", (start @ place)[:3], (size, size / 2, 1.0)) for place in places]


def _errors(estimate: Array, covariance: Array, truth: Array) -> list[float]:
    shift = estimate[:3, 3] - truth[:3, 3]
    turn = log(rigid(estimate[:3, :3] @ truth[:3, :3].T))[3:]
    lengths = [float(np.linalg.norm(each)) for each in (shift, turn)]
    variances = shift @ covariance[:3, :3] @ shift, turn @ covariance[3:, 3:] @ turn
    return [
        *lengths,
        *(n**2 / np.sqrt(v + 1e-300) for n, v in zip(lengths, variances, strict=True)),
        np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[-1]),
    ]


def covariance(options: Namespace) -> None:
    """Errors of `estimate` in stated standard deviations, over seeded random runs."""
    runs = [random_run(seed) for seed in range(RUNS)]
    groups = {kind: [r for r in runs if kind in r.kinds] for kind in (*SCENES, *LIDARS, *PRIORS)}
    rows = {}
    for name, group in {"all": runs, **groups}.items():
        sigmas = np.vstack([run.sigmas for run in group])
        rows[name] = [len(group), *100 * np.mean(sigmas < 3, axis=0), *np.median(sigmas, axis=0)]
        right = [r for r in group if r.kinds[0] != "bare corridor" and r.errors[:, 0].max() < 0.1]
        rows[name].append(max((run.deviations.max() for run in right), default=np.nan))
    columns = (
        "within 3, %: position",
        "rotation",
        "median: position",
        "rotation",
        "widest if right, m",
    )
    print_table("Scene, sensor or prior", ["runs", *columns], rows, "{:.3g}")


def ablation(options: Namespace) -> None:
    """Least squares and Huber in Geman-McClure's place, for the scan and the prediction alike."""
    cases = {"clean": (False, "good"), "traffic": (True, "good"), "slip": (False, "slipping")}
    rows: dict[str, list[str]] = {}
    for name in "Geman-McClure", "least squares", "Huber":
        with _in_place_of_fracgm(ESTIMATORS.get(name)):
            for traffic, prior in cases.values():
                runs = (random_run(seed, traffic, prior) for seed in range(ABLATED_RUNS))
                ends = [run.errors[-1, 0] for run in runs if run.kinds[0] != "bare corridor"]
                failures = sum(end > 0.1 for end in ends)
                cell = f"{100 * np.median(ends):.2f} cm, {failures} of {len(ends)}"
                rows.setdefault(name, []).append(cell)
    print_table("Median final error, runs over 10 cm", cases, rows, "{}")


@contextmanager
def _in_place_of_fracgm(weights: Weights | None) -> Iterator[None]:
    """Solve by reweighted least squares. Association, gates and verdicts stay as they are."""

    def solve(
        table: Array, count: int, prior: Array, offset: Array, gate: float, *rest: Any
    ) -> Any:
        assert weights is not None
        (_, limit, _, x, information), used = rest, table[:, :count]
        jacobian = used[: len(x)]
        for _ in range(min(limit, MAX_ITERATIONS)):
            used[WEIGHT] = weights(np.abs(used[DISTANCE] + x @ jacobian) / used[BOUND], 0, 0.0)
            surprise = np.sqrt(abs((offset + x) @ prior @ (offset + x)) / gate)
            held, weighted = prior * weights(surprise[None], 0, 0.0), jacobian * used[WEIGHT]
            information[:] = weighted * used[PRECISION] @ jacobian.T
            gradient = weighted @ (used[PRECISION] * used[DISTANCE]) + held @ offset
            x[:] = -np.linalg.solve(information + held, gradient)
        used[RESIDUAL] = used[DISTANCE] + x @ jacobian
        return limit, 0.0

    with patch.object(
        alignment, "solve_with_prior", solve if weights else alignment.solve_with_prior
    ):
        yield
