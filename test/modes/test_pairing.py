import numpy as np
import pytest

from fracgm_ros.modes.pairing import Pairer


def pairs_of(events, pairer=None):
    """Events are ("s" or "t", stamp); the pairs hold their positions in the list."""
    pairer = pairer or Pairer("approximate", 0.08)
    add = {"s": pairer.add_source, "t": pairer.add_target}
    return [pair for i, (side, stamp) in enumerate(events) if (pair := add[side](stamp, i))]


@pytest.mark.parametrize("stamp", [0.0, 1.7e9])
def test_equal_stamps_pair_in_either_order_again_and_again(stamp):
    assert pairs_of([(side, stamp) for side in "sttsst"]) == [(0, 1), (3, 2), (4, 5)]


def test_a_lagging_topic_meets_its_own_partners():
    events = [(side, 0.1 * i) for side in "st" for i in range(4)]
    assert pairs_of(events) == [(0, 4), (1, 5), (2, 6), (3, 7)]


@pytest.mark.parametrize("period", [0.1, 0.05])
@pytest.mark.parametrize("seed", range(10))
def test_lost_and_late_clouds_never_shift_the_pairs(seed, period):
    rng = np.random.default_rng(seed)
    sweeps = [(side, i) for side in "st" for i in range(80) if i < 2 or rng.random() > 0.2]
    lag = {"s": 0.0, "t": rng.uniform(-0.9, 0.9)}
    sweeps.sort(key=lambda sweep: sweep[1] + lag[sweep[0]])
    events = [(side, period * (i + rng.uniform(0, 0.1))) for side, i in sweeps]
    found = [(sweeps[s][1], sweeps[t][1]) for s, t in pairs_of(events)]
    assert found == [(i, i) for i in range(80) if ("s", i) in sweeps and ("t", i) in sweeps]


def test_sensors_half_a_period_apart_still_pair():
    events = [("st"[i % 2], 0.05 * i) for i in range(20)]
    assert len(pairs_of(events)) == 10


def test_the_gap_is_known_until_a_pair_forms():
    pairer = Pairer("approximate", 0.08)
    assert pairs_of([("s", 10.0), ("t", 15.0)], pairer) == []
    assert pairer.gap == 5.0
    assert pairs_of([("s", 15.0)], pairer) == [(0, 1)]
    assert pairer.gap is None


def test_a_looping_bag_leaves_no_old_cloud_waiting():
    assert pairs_of([("s", 5.0), ("s", 1.0), ("t", 1.0), ("t", 5.0)]) == [(1, 2)]


def test_latest_keeps_the_target_and_ignores_stamps():
    events = [("s", 1.0), ("s", 2.0), ("t", 0.0), ("s", 0.0), ("t", 99.0), ("s", 3.0)]
    assert pairs_of(events, Pairer("latest", 0.08)) == [(1, 2), (3, 2), (5, 4)]
