"""How often each method is right, and how often it knows."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import INDOOR_SETS, SETS, Pair, load_pairs
from benchmarks.registration import simulated
from benchmarks.registration.cases import FORMS, pose_case, unrelated_pairs
from benchmarks.registration.methods import KISS, METHODS, OURS
from benchmarks.tables import print_table
from fracgm_ros import register
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import Array

UNRELATED = {"rooms": (("3DMatch",), 300), "lidar": (("kitti", "hall", "college"), 40)}
COVARIANCE_RUNS = 60
# The methods that give a verdict. Open3D's are too slow for so many pairs; `speed` runs them.
JUDGES = [name for name in (OURS, KISS) if name in METHODS]
# KISS-Matcher takes every n-th indoor pair.
KISS_EVERY = 10
# The harder forms are posed for every n-th.
FORMS_EVERY = 3


class Outcomes(NamedTuple):
    """One entry per pair."""

    right: Array
    accepted: Array
    error: Array  # over the pair's limit


def attempt(method: str, pairs: Sequence[Pair], form: str, others: Sequence[Pair]) -> Outcomes:
    """Pose each pair to a method. Ours takes two pairs at a time: its results are the same."""

    def one(seed: int) -> tuple[bool, bool, float]:
        pair = pairs[seed]
        case = pose_case(pair, form, seed, others)
        answer = METHODS[method](*case[:3], **({"threads": 1} if method == OURS else {}))
        error = pair.error_in_limits(case.after @ answer.transform @ case.before)
        return error < 1, answer.accepted, error

    tasks = [lambda seed=seed: one(seed) for seed in range(len(pairs))]
    rows = run_all(tasks, 0 if method == OURS else 1)
    return Outcomes(*map(np.array, zip(*rows, strict=True)))


@cache
def outcomes(method: str, name: str, form: str, every: int) -> Outcomes:
    """Return a method's outcomes on a set; of an indoor one, on every `every`-th pair."""
    pairs = load_pairs(name)
    if name not in INDOOR_SETS:
        return attempt(method, pairs, form, pairs)
    return attempt(method, pairs[::every], form, load_pairs("3DMatch"))


def recall(options: Namespace) -> None:
    """Recall (%) beside KISS-Matcher, with the voxel size of each set."""
    rows = {method: _recalls(method, FORMS[0], _every(method, options)) for method in JUDGES}
    print_table("Recall, %", SETS, rows, "{:.1f}")


def forms(options: Namespace) -> None:
    """Our results without a voxel size, and without a sensor at the origin."""
    every = FORMS_EVERY * options.every
    found = {form: [outcomes(OURS, name, form, every) for name in SETS] for form in FORMS}
    shares = {
        "Recall, %": lambda each: 100 * each.right.mean(),
        "Accepted and right, %": lambda each: 100 * np.mean(each.right & each.accepted),
        "Accepted results that are right, %": lambda each: _share(each.right, each.accepted),
    }
    for title, share in shares.items():
        print_table(title, SETS, {form: map(share, found[form]) for form in FORMS}, "{:.1f}")


def honesty(options: Namespace) -> None:
    """Precision, the share of right results that is accepted, and unrelated clouds."""
    columns = [f"{name}: {what}" for name in INDOOR_SETS for what in ("precision", "kept")]
    rows = {}
    for method in JUDGES:
        every = _every(method, options)
        found = [outcomes(method, name, FORMS[0], every) for name in INDOOR_SETS]
        rows[method] = [share for each in found for share in _honesty(each)]
        for sets, count in UNRELATED.values():
            pairs = unrelated_pairs(sets, max(count // every, 10))
            rows[method].append(100 * attempt(method, pairs, FORMS[0], ()).accepted.mean())
    print_table("%", columns + [f"unrelated {k} accepted" for k in UNRELATED], rows, "{:.1f}")


def uncertainty(options: Namespace) -> None:
    """Shapes that leave directions free, and the covariance against simulated truth."""
    for name in simulated.SHAPES:
        result = register(simulated.shape(name, 1), simulated.shape(name, 0))
        print(f"- {name}: accepted={result.accepted}, {result.reason.split(';')[0]}")
    seeds = range(max(COVARIANCE_RUNS // options.every, 10))
    inside = [
        100 * np.mean([simulated.mahalanobis(scene, i) < simulated.ELLIPSOID_95 for i in seeds])
        for scene in simulated.SCENES
    ]
    print()
    rows = {f"{len(seeds)} runs each": [*inside, np.mean(inside)]}
    print_table("Truth in the 95% ellipsoid, %", [*simulated.SCENES, "all"], rows, "{:.1f}")


def _every(method: str, options: Namespace) -> int:
    return int(max(options.every, 1 if method == OURS else KISS_EVERY))


def _recalls(method: str, form: str, every: int) -> list[float]:
    """Return the recall on each set."""
    return [100 * outcomes(method, name, form, every).right.mean() for name in SETS]


def _honesty(found: Outcomes) -> tuple[float, float]:
    return _share(found.right, found.accepted), _share(found.accepted, found.right)


def _share(wanted: Array, among: Array) -> float:
    return 100 * float(wanted[among].mean()) if among.any() else math.nan
