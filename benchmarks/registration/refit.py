"""The logistic regression behind `probability`, for whoever changes the evidence."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.datasets import FIELD_SETS, HELD_OUT_SCENE, SETS, Pair, load_pairs
from benchmarks.registration.cases import unrelated_pairs
from benchmarks.registration.made_up import KINDS, LIMITS, made_up_pair
from benchmarks.tables import print_table
from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array
from fracgm_ros.registration.candidate import best_candidate
from fracgm_ros.registration.preparation import prepare_pair
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.registration.schedule import Schedule
from fracgm_ros.settings import Settings
from fracgm_ros.validation.evidence import EVEN, WEIGHTS, Terms

# Every n-th pair of these sets is fitted on, and all of the others; never the held-out scene.
FITTED_EVERY = {"3DMatch": 4, "3DLoMatch": 2}
MADE_UP_SEEDS, UNRELATED = 45, 60
# Wrong poses are rare, so they count so many times in the fit. The odds are corrected for it.
WRONG_WEIGHT = 4.0


def refit(options: Namespace) -> None:
    """The weights of the evidence, fitted anew to the best pose of every round."""
    rows = []
    for source, target, voxel_size, pair in _problems(options.every):
        found = list(_poses(source, target, voxel_size))
        for terms, transform in found:
            # A pose between one and two limits off is neither a find nor a look-alike.
            if not 1 <= (error := pair.error_in_limits(transform)) < 2:
                weight = (1.0 if error < 1 else WRONG_WEIGHT) / len(found)
                rows.append([error < 1, weight, *np.log(np.divide(terms, EVEN)), 1.0])
    table = np.array(rows)
    right, weights, inputs = table[:, 0], table[:, 1], table[:, 2:]

    def loss(x: Array) -> tuple[float, Array]:
        z = inputs @ x
        return weights @ (np.logaddexp(0, z) - right * z), weights * (expit(z) - right) @ inputs

    fitted = minimize(loss, np.zeros(inputs.shape[1]), jac=True).x
    fitted[-1] += np.log(WRONG_WEIGHT)
    columns = [*Terms._fields, "log odds at EVEN"]
    print_table("Weights", columns, {"in use": [*WEIGHTS, 0.0], "fitted": fitted})


def _problems(every: int) -> Iterator[tuple[Array, Array, float, Pair]]:
    real = [p for name in SETS for p in load_pairs(name)[:: FITTED_EVERY.get(name, 1)]]
    for pair in [*real, *unrelated_pairs(["3DMatch"], UNRELATED)][::every]:
        if pair.scene != HELD_OUT_SCENE:
            yield pair.source, pair.target, pair.voxel_size, pair
    for pair in [pair for name in FIELD_SETS for pair in load_pairs(name)][::every]:
        yield pair.source, pair.target, 0.0, pair
    for kind in KINDS:
        for seed in range(0, MADE_UP_SEEDS, every):
            source, target, truth = made_up_pair(kind, seed)
            answer = (np.eye(4), 0, 0, 0) if truth is None else (truth, 0, *LIMITS)
            yield source, target, 0.0, Pair(kind, None, None, *answer)


def _poses(source: Array, target: Array, voxel_size: float) -> Iterator[tuple[Terms, Array]]:
    """Yield the evidence and the transform of each round's best pose, unless it is degenerate."""
    settings, watch = Settings(voxel_size=voxel_size), Stopwatch()
    scans = Scan(source, settings), Scan(target, settings)
    try:
        schedule = Schedule(scans, prepare_pair(*scans, settings).voxel_size, settings, watch)
    except UnusableScanError:
        return
    for search in schedule.propose(None):
        found = best_candidate(search, None, settings, watch)
        if found and not found.verdict.degenerate:
            yield found.evidence.terms, found.alignment.transform
            if found.verdict.confidence > 0.999:
                return
