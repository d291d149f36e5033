"""Every sensor with our defaults, beside the peers with a voxel size that suits each set."""

from __future__ import annotations

import time
from argparse import Namespace
from functools import partial

import numpy as np

from benchmarks.datasets import FIELD_SETS, INDOOR_SETS, SETS, Pair, load_pairs
from benchmarks.paper.indoor import match_features
from benchmarks.registration.accuracy import Outcomes, outcomes
from benchmarks.registration.cases import FORMS
from benchmarks.registration.cost import PAUSE
from benchmarks.registration.methods import KISS, METHODS, OURS, RANSAC
from benchmarks.tables import print_table
from fracgm_ros import register_correspondences
from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.compute.threads import run_all

# Pairs of a set on which the methods take turns: of an indoor set, and of any other.
INDOOR_SAMPLE, FIELD_SAMPLE = 40, 6
# Every n-th pair of these sets gives one set of FPFH matches; of the others, every second.
MATCH_SETS_EVERY = {"3DMatch": 10, "3DLoMatch": 7}


def sensors(options: Namespace) -> None:
    """Accepted and right on every sensor, and the mean and 95th percentile of time."""
    methods = [name for name in (OURS, KISS, RANSAC) if name in METHODS]
    counts, shared = {}, {}
    for name in (*FIELD_SETS, *INDOOR_SETS):
        indoors = name in INDOOR_SETS
        counts[name] = _counts(outcomes(OURS, name, FORMS[0 if indoors else 1], options.every))
        pairs = load_pairs(name)
        chosen = even_sample(np.arange(len(pairs)), INDOOR_SAMPLE if indoors else FIELD_SAMPLE)
        turns = np.array([[_turn(m, pairs[i], indoors) for m in methods] for i in chosen])
        shared[name] = [len(chosen)] + [
            "{:.0f}, {:.0f}; {:.0f} / {:.0f}".format(*each[:, :2].sum(axis=0), *_times(each[:, 2]))
            for each in turns.transpose(1, 0, 2)
        ]
    columns = "pairs", "accepted and right", "accepted and wrong", "of those, by twice the limits"
    print_table(f"{OURS}, all pairs", columns, counts, "{}")
    print_table("Accepted: right, wrong; mean / 95% ms", ["pairs", *methods], shared, "{}")


def matches(options: Namespace) -> None:
    """The verdict on real FPFH matches alone, without their clouds."""

    def one(pair: Pair) -> tuple[bool, bool]:
        result = register_correspondences(*match_features(pair), 2 * pair.voxel_size, threads=1)
        return pair.is_right(result.transform), result.accepted

    pairs = [p for n in SETS for p in load_pairs(n)[:: MATCH_SETS_EVERY.get(n, 2) * options.every]]
    right, accepted = np.array(run_all([partial(one, pair) for pair in pairs], 0)).T
    row = len(pairs), right.sum(), (right & accepted).sum(), (~right & accepted).sum()
    columns = "sets", "right", "accepted and right", "accepted and wrong"
    print_table("Matches", columns, {"register_correspondences": row}, "{}")


def _counts(found: Outcomes) -> list[int]:
    errors = found.error[found.accepted]
    return [len(found.error), *map(np.count_nonzero, (errors < 1, errors >= 1, errors >= 2))]


def _turn(method: str, pair: Pair, give_voxel: bool) -> tuple[bool, bool, float]:
    """Return whether the answer is accepted and right, accepted and wrong, and its seconds."""
    source, target = pair.source, pair.target
    time.sleep(PAUSE)
    answer = METHODS[method](source, target, pair.voxel_size * (give_voxel or method != OURS))
    right = pair.is_right(answer.transform)
    return answer.accepted and right, answer.accepted and not right, answer.seconds


def _times(seconds: np.ndarray) -> tuple[float, float]:
    return 1e3 * seconds.mean(), 1e3 * np.percentile(seconds, 95)
