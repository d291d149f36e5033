"""Fit the verdict's weights, and judge them on each scene or sensor that the fit left out."""

from __future__ import annotations

import itertools
import math
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure

from benchmarks.datasets import FIELD_SETS, INDOOR_SETS
from benchmarks.registration.problems import PLANAR, UNLISTED, Problem, problems
from benchmarks.registration.regression import fit_model
from benchmarks.registration.traces import Outcome, Step, replay, traces
from benchmarks.tables import print_table
from fracgm_ros import register
from fracgm_ros.geometry import Array
from fracgm_ros.settings import Settings
from fracgm_ros.validation import evidence
from fracgm_ros.validation.weights import Model

ALL_PAIRS = (*INDOOR_SETS, UNLISTED)
# The values of `min_confidence` that the table and the plot mark.
MARKED = (0.1, 0.3, 0.5, 0.7, 0.9)
BIN_EDGES = (0, 0.2, 0.4, 0.6, 0.8, 1)
COLUMNS = "pairs", "accepted and right, %", "accepted that are right, %", "wrong", "by twice"


def refit(options: Namespace) -> None:
    """The verdict's weights fitted anew, and its results on each scene or sensor left out.

    The evidence is kept in the folder --out. Delete it there after a change to the search.
    """
    chosen = [p for p in problems() if p.set_name not in ALL_PAIRS or not p.number % options.every]
    found = dict(zip(chosen, traces(chosen, options.out / "evidence.jsonl"), strict=True))
    planar = {p: steps for p, steps in found.items() if p.set_name.startswith(PLANAR)}
    spatial = {p: steps for p, steps in found.items() if p not in planar}
    for name, part in (("MODEL", spatial), ("MODEL_2D", planar)):
        groups = ", ".join(sorted({problem.group for problem in part}))
        print(f"{name}, from {len(part)} pairs of {groups}:\n\n    {fit_model([*part.values()])}\n")

    outcomes = left_out(spatial) | left_out(planar)
    names, groups = np.array([(problem.set_name, problem.group) for problem in outcomes]).T
    table, indoors = np.array([*outcomes.values()]), np.isin(names, ALL_PAIRS)
    by_set = {name: _summary(table[names == name]) for name in dict.fromkeys(names)}
    print_table("Left out of the fit", COLUMNS, by_set, "{:.4g}")
    by_scene = {g: _summary(table[indoors & (groups == g)]) for g in np.unique(groups[indoors])}
    print_table("All pairs of a scene", COLUMNS, by_scene, "{:.4g}")
    curves = {name: table[names == name] for name in INDOOR_SETS} | {"all pairs": table[indoors]}
    _report_curves(curves, options.out)
    is_2d = np.char.startswith(names, PLANAR)
    _report_calibration({"3D": table[~is_2d], "2D": table[is_2d]}, options.out)


def left_out(found: Mapping[Problem, list[Step]]) -> dict[Problem, Outcome]:
    """Return each problem's outcome under weights that were fitted without its group."""
    models = {
        group: fit_model([steps for other, steps in found.items() if other.group != group])
        for group in {problem.group for problem in found}
    }
    return {
        problem: _run(problem, models[problem.group])
        if problem.set_name in FIELD_SETS
        else replay(steps, models[problem.group])
        for problem, steps in found.items()
    }


def _run(problem: Problem, model: Model) -> Outcome:
    """Register anew: with the automatic voxel size, what follows the traced rounds matters."""
    posed = problem.pose()
    with patch.object(evidence, "MODEL", model):
        result = register(posed.source, posed.target)
    return Outcome(posed.error(result.transform), result.confidence, result.probability)


def _summary(table: Array, min_confidence: float = Settings.min_confidence) -> list[float]:
    """Return `COLUMNS` for rows of `Outcome`."""
    errors = table[table[:, 1] >= min_confidence, 0]
    right = np.count_nonzero(errors < 1)
    shares = 100 * right / len(table), 100 * right / len(errors) if len(errors) else math.nan
    return [len(table), *shares, len(errors) - right, np.count_nonzero(errors >= 2)]


def _report_curves(tables: Mapping[str, Array], folder: Path) -> None:
    rows = {
        f"{value:g}": [share for table in tables.values() for share in _summary(table, value)[1:3]]
        for value in MARKED
    }
    columns = [f"{name}: {what}" for name in tables for what in COLUMNS[1:3]]
    print_table("min_confidence", columns, rows, "{:.1f}")
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, table in tables.items():
        curve = {t: _summary(table, t)[1:3] for t in sorted({*np.linspace(0.02, 0.9, 45), *MARKED})}
        (line,) = axes.plot(*zip(*curve.values(), strict=True), label=name)
        axes.plot(*zip(*map(curve.get, MARKED), strict=True), "o", color=line.get_color())
        # The labels of all curves would overlap.
        for t in MARKED if name == INDOOR_SETS[1] else ():
            axes.annotate(f"{t:g}", curve[t], xytext=(4, 4), textcoords="offset points", size=8)
    axes.set(xlabel="pairs accepted and right, %", ylabel="accepted that are right, %")
    axes.set_title("min_confidence trades recall for precision", loc="left")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="lower center")
    figure.savefig(folder / "precision_recall.png", dpi=100)


def _report_calibration(tables: Mapping[str, Array], folder: Path) -> None:
    figure = Figure(figsize=(4.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 100], [0, 100], color="grey", linewidth=1, linestyle="--")
    for name, table in tables.items():
        rows = {}
        for low, high in itertools.pairwise(BIN_EDGES):
            errors, _, probabilities = table[(low < table[:, 2]) & (table[:, 2] <= high)].T
            if len(errors):
                shares = probabilities.mean(), np.mean(errors < 1)
                rows[f"{low:g} to {high:g}"] = [len(errors), *(100 * share for share in shares)]
        print_table(f"probability, {name}", ["results", "mean, %", "right, %"], rows, "{:.4g}")
        axes.plot(*np.array([*rows.values()])[:, 1:].T, "o-", label=name)
    axes.set(xlabel="probability, %", ylabel="results that are right, %")
    axes.set_title("On scenes left out of the fit", loc="left")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    figure.savefig(folder / "calibration.png", dpi=100)
