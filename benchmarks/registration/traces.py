"""The evidence that each round of a search gives, kept on disk so that weights can be replayed."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.registration.problems import Posed, Problem
from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.registration.candidate import Candidate, best_candidate
from fracgm_ros.registration.clouds import CERTAIN
from fracgm_ros.registration.preparation import prepare_pair
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.registration.schedule import Schedule
from fracgm_ros.registration.search import Search
from fracgm_ros.settings import Settings
from fracgm_ros.validation.clouds import weigh
from fracgm_ros.validation.evidence import Evidence
from fracgm_ros.validation.weights import Model

# A trace goes on up to this confidence, well past where other weights would end the search.
TRACED_CONFIDENCE = 0.99


class Step(NamedTuple):
    """The best pose after one round."""

    search: int  # which of the searches, one for each choice of viewpoints
    error: float  # over the pair's limit
    degenerate: bool
    evidence: Evidence


class Outcome(NamedTuple):
    """The result for one pair."""

    error: float = math.inf
    confidence: float = 0.0
    probability: float = math.nan


def traces(chosen: Sequence[Problem], cache: Path) -> list[list[Step]]:
    """Return each problem's steps: from the `cache` if they are there, else adding them to it."""
    known = read_cache(cache)
    cache.parent.mkdir(parents=True, exist_ok=True)
    scans: dict[bytes, Scan] = {}
    with cache.open("a", buffering=1) as file:
        for problem in chosen:
            if (key := problem[:2]) not in known:
                known[key] = _trace(problem.pose(), scans)
                print(json.dumps([*key, known[key]]), file=file)
    return [known[problem[:2]] for problem in chosen]


def read_cache(cache: Path) -> dict[tuple[str, int], list[Step]]:
    """Return the steps by set and number."""
    lines = cache.read_text().splitlines() if cache.exists() else []
    return {
        (name, number): [Step(*step[:3], Evidence(*step[3])) for step in steps]
        for name, number, steps in map(json.loads, lines)
    }


def replay(steps: Sequence[Step], model: Model) -> Outcome:
    """Return what the search at one voxel size ends with under other weights."""
    latest: dict[int, tuple[tuple[bool, float], Outcome]] = {}
    for step in steps:
        verdict = weigh(step.evidence, model)
        accepted = not step.degenerate and verdict.accepts(Settings.min_confidence)
        preference = accepted, verdict.confidence if accepted else verdict.probability
        sureness = () if step.degenerate else (verdict.confidence, verdict.probability)
        latest[step.search] = preference, Outcome(step.error, *sureness)
        if accepted and verdict.confidence >= CERTAIN:
            break
    return max(latest.values(), key=lambda each: each[0])[1] if latest else Outcome()


def _trace(posed: Posed, kept: dict[bytes, Scan]) -> list[Step]:
    """Search as `register` does. Fragments recur in many pairs, so their scans are `kept`."""
    settings, watch = Settings(voxel_size=posed.voxel_size, threads=1), Stopwatch()
    source, target = (
        kept.setdefault(points[:4].tobytes(), Scan(points, settings))
        if posed.voxel_size
        else Scan(points, settings)
        for points in posed[:2]
    )
    try:
        voxel_size = prepare_pair(source, target, settings).voxel_size
    except UnusableScanError:
        return []
    latest: dict[Search, Candidate] = {}
    steps = []
    for search in Schedule((source, target), voxel_size, settings, watch).propose(None, True):
        if found := best_candidate(search, latest.get(search), settings, watch):
            latest[search], error = found, float(posed.error(found.alignment.transform))
            number = list(latest).index(search)
            steps.append(Step(number, error, found.verdict.degenerate, found.evidence))
            if found.verdict.confidence > TRACED_CONFIDENCE:
                break
    return steps
