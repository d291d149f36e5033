"""How often each method is right, and how often it knows."""

from __future__ import annotations

import itertools
import math
from argparse import Namespace
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.datasets import HELD_OUT_SCENE, INDOOR_SETS, SETS, Pair, load_pairs
from benchmarks.registration import simulated
from benchmarks.registration.cases import FORMS, pose_case, unrelated_pairs
from benchmarks.registration.methods import KISS, METHODS, OURS
from benchmarks.registration.refit import FITTED_EVERY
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
    confidence: Array
    held_out: Array
    probability: Array
    error: Array  # over the pair's limit


def attempt(method: str, pairs: Sequence[Pair], form: str, others: Sequence[Pair]) -> Outcomes:
    """Pose each pair to a method. Ours takes two pairs at a time: its results are the same."""

    def one(seed: int) -> tuple[bool, bool, float, bool, float, float]:
        pair = pairs[seed]
        case = pose_case(pair, form, seed, others)
        answer = METHODS[method](*case[:3], **({"threads": 1} if method == OURS else {}))
        error = pair.error_in_limits(case.after @ answer.transform @ case.before)
        held_out = pair.scene == HELD_OUT_SCENE
        return error < 1, answer.accepted, answer.confidence, held_out, answer.probability, error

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
    columns = [*SETS, *(f"{name}, held out" for name in INDOOR_SETS)]
    print_table("Recall, %", columns, rows, "{:.1f}")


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
        rows[method] = [share for each in found for share in _honesty(each, slice(None))]
        for sets, count in UNRELATED.values():
            pairs = unrelated_pairs(sets, max(count // every, 10))
            rows[method].append(100 * attempt(method, pairs, FORMS[0], ()).accepted.mean())
        if method == OURS:
            held_out = [share for each in found for share in _honesty(each, each.held_out)]
            rows[f"{OURS}, held out"] = held_out + [math.nan] * len(UNRELATED)
            _draw_curves(found, options)
            _draw_calibration(found, options)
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
    """Return the recall on each set, then on the held-out part of the indoor ones."""
    found = {name: outcomes(method, name, form, every) for name in SETS}
    held_out = [_share(found[name].right, found[name].held_out) for name in INDOOR_SETS]
    return [100 * each.right.mean() for each in found.values()] + held_out


def _honesty(found: Outcomes, chosen: Array | slice) -> tuple[float, float]:
    right, accepted = found.right[chosen], found.accepted[chosen]
    return _share(right, accepted), _share(accepted, right)


def _share(wanted: Array, among: Array) -> float:
    return 100 * float(wanted[among].mean()) if among.any() else math.nan


def _draw_curves(found: Sequence[Outcomes], options: Namespace) -> None:
    """Plot what `min_confidence` trades, from the confidences of one run."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    marked = (0.01, 0.1, 0.5, 0.9)
    thresholds = sorted({*np.geomspace(1e-3, 0.9, 80), *marked})
    for name, each in zip(INDOOR_SETS, found, strict=True):
        curve = {
            t: (
                100 * np.mean(each.right & (each.confidence >= t)),
                _share(each.right, each.confidence >= t),
            )
            for t in thresholds
        }
        (line,) = axes.plot(*zip(*curve.values(), strict=True), label=name)
        for t in marked:
            axes.plot(*curve[t], "o", color=line.get_color())
        # The labels of the two curves would overlap near the top.
        for t in marked if name == INDOOR_SETS[1] else ():
            axes.annotate(f"{t:g}", curve[t], xytext=(4, 4), textcoords="offset points", size=8)
    axes.set(xlabel="pairs accepted and right, %", ylabel="accepted that are right, %")
    axes.set_title("min_confidence trades recall for precision", loc="left")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="lower left")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "precision_recall.png", dpi=100)


def _draw_calibration(found: Sequence[Outcomes], options: Namespace) -> None:
    """Plot how often results of each `probability` are right, on pairs outside its fit."""
    unseen = [
        each.held_out | (np.arange(len(each.right)) * options.every % FITTED_EVERY[name] != 0)
        for name, each in zip(INDOOR_SETS, found, strict=True)
    ]
    probability, right = (
        np.concatenate(
            [getattr(each, name)[rows] for each, rows in zip(found, unseen, strict=True)]
        )
        for name in ("probability", "right")
    )
    edges = (0, 0.2, 0.5, 0.8, 0.95, 0.99, 1.01)
    bins = {
        f"{low:g} to {min(high, 1):g}": (low <= probability) & (probability < high)
        for low, high in itertools.pairwise(edges)
    }
    rows = {
        name: [chosen.sum(), 100 * probability[chosen].mean(), _share(right, chosen)]
        for name, chosen in bins.items()
        if chosen.any()
    }
    print_table("probability", ["results", "mean, %", "right, %"], rows, "{:.1f}")
    figure = Figure(figsize=(4.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 100], [0, 100], color="grey", linewidth=1, linestyle="--")
    axes.plot(*np.array(list(rows.values()))[:, 1:].T, "o-")
    axes.set(xlabel="probability, %", ylabel="results that are right, %")
    axes.set_title("On pairs that were not fitted", loc="left")
    axes.grid(alpha=0.25)
    figure.savefig(options.out / "calibration.png", dpi=100)
