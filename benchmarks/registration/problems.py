"""The mix of pairs that the verdict is fitted on, in groups that are left out in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import FIELD_SETS, INDOOR_SETS, SETS, Pair, load_pairs
from benchmarks.planar.logs import PLACES, load_log
from benchmarks.registration.all_pairs import RECORDINGS, recording_pairs, unlisted_pairs
from benchmarks.registration.cases import FORMS, pose_case
from benchmarks.registration.made_up import KINDS, LIMITS, made_up_pair
from fracgm_ros.geometry import Array, invert

UNLISTED, PLANAR = "unlisted", "2D"
# Pairs drawn from each recording, of each simulated kind, and from each 2D log.
RECORDING_PAIRS, MADE_UP_PAIRS, PLANAR_PAIRS = 40, 40, 150
# Every n-th pair of 3DLoMatch, and of the unlisted ones, is also posed in each harder form.
FORMS_EVERY = {"3DLoMatch": 20, UNLISTED: 120}
# 2D: the most scans between the two of a pair, the scans in a map, and the limits (deg, m).
PLANAR_GAP, PLANAR_MAP_SCANS, PLANAR_LIMITS = 60, 20, (10.0, 0.6)
# Sets that share a sensor or a place are left out together.
GROUPS = {
    **dict.fromkeys(("solid_state_low", "solid_state_map", "traps"), "solid_state"),
    **{"room_16": "16 beams", "corridor_16": "16 beams", "campus_map": "campus"},
    **{"kitti_far": "kitti", "bunny": "objects", "kitchen": "7-scenes-redkitchen"},
}


class Posed(NamedTuple):
    """Two clouds, a voxel size or 0, and the error of a ``T_target_source`` over its limit."""

    source: Array
    target: Array
    voxel_size: float
    error: Callable[[Array], float]


class Problem(NamedTuple):
    """The `number`-th pair of a set. Its clouds are read or made only when it is posed."""

    set_name: str
    number: int
    group: str
    pose: Callable[[], Posed]


def problems() -> Iterator[Problem]:
    """Yield every problem of the mix."""
    indoor = {name: load_pairs(name) for name in INDOOR_SETS} | {UNLISTED: unlisted_pairs()}
    for name, pairs in indoor.items():
        yield from _real(name, pairs)
    for name, every in FORMS_EVERY.items():
        for start, form in enumerate(FORMS[1:]):
            yield from _real(f"{name}, {form}", indoor[name][start::every], form, indoor["3DMatch"])
    for name in SETS[len(INDOOR_SETS) :]:
        yield from _real(name, load_pairs(name))
    for name in FIELD_SETS:
        yield from _real(name, [replace(pair, voxel_size=0.0) for pair in load_pairs(name)])
    for name in RECORDINGS:
        yield from _real(name, recording_pairs(name, RECORDING_PAIRS))
    for kind in KINDS:
        for seed in range(MADE_UP_PAIRS):
            yield Problem(kind, seed, "simulated", partial(_made_up, kind, seed))
    for place in PLACES:
        for seed in range(PLANAR_PAIRS):
            yield Problem(f"{PLANAR} {place}", seed, place, partial(_planar, place, seed))


def _real(
    name: str, pairs: Sequence[Pair], form: str = FORMS[0], others: Sequence[Pair] = ()
) -> Iterator[Problem]:
    def pose(seed: int) -> Posed:
        pair = pairs[seed]
        case = pose_case(pair, form, seed, others)
        return Posed(*case[:3], lambda T: pair.error_in_limits(case.after @ T @ case.before))

    for seed, pair in enumerate(pairs):
        yield Problem(name, seed, GROUPS.get(pair.scene, pair.scene), partial(pose, seed))


def _made_up(kind: str, seed: int) -> Posed:
    source, target, truth = made_up_pair(kind, seed)
    if truth is None:
        return Posed(source, target, 0.0, lambda _: np.inf)
    return Posed(source, target, 0.0, Pair(kind, Path(), Path(), truth, 0, *LIMITS).error_in_limits)


def _planar(place: str, seed: int) -> Posed:
    """Return a 2D scan and an earlier one; for every third seed, a map of several earlier ones."""
    log, rng = load_log(place), np.random.default_rng(seed)
    gap = int(np.exp(rng.uniform(0, np.log(PLANAR_GAP))))
    i = int(rng.integers(PLANAR_MAP_SCANS, len(log.scans) - gap))
    if seed % 3:
        target, truth = log.scans[i], invert(log.poses[i]) @ log.poses[i + gap]
    else:
        target, truth = log.merged(slice(i + 1 - PLANAR_MAP_SCANS, i + 1)), log.poses[i + gap]
    pair = Pair(place, Path(), Path(), truth, 0, *PLANAR_LIMITS)
    return Posed(log.scans[i + gap], target, 0.0, pair.error_in_limits)
