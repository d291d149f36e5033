"""`time_limit`, on a clock that advances with each reading instead of with real time."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.registration.simulated import noisy_pair
from fracgm_ros import register
from fracgm_ros.geometry import pose_error
from fracgm_ros.registration import result as result_module
from fracgm_ros.registration.result import OutOfTimeError, Stopwatch


@pytest.fixture
def clock(monkeypatch):
    """Every reading takes one second."""
    ticks = SimpleNamespace(perf_counter=itertools.count().__next__)
    monkeypatch.setattr(result_module, "time", ticks)


@pytest.fixture(scope="module")
def room():
    return noisy_pair("room", 0)


def test_an_ample_limit_changes_nothing(room):
    plain, limited = register(*room[:2]), register(*room[:2], time_limit=3600)
    assert (plain.transform == limited.transform).all()
    assert plain.reason == limited.reason


def test_without_time_for_any_pose_the_reason_says_so(room):
    result = register(*room[:2], time_limit=1e-9)
    assert not result.accepted
    assert result.reason.startswith("the time_limit of 1e-09 s ran out")
    assert (result.transform == np.eye(4)).all()


def test_a_guess_is_still_tried(room):
    result = register(*room[:2], initial=room[2], time_limit=1e-9)
    assert max(pose_error(result.transform, room[2])) < 0.3
    assert "time_limit" in result.reason


@pytest.mark.parametrize("limit", [45, 60, 80])
def test_a_long_search_ends_with_its_best_pose_and_the_usual_verdict(clock, room, limit):
    unrelated = noisy_pair("room", 4)[0]
    assert register(unrelated, room[1]).timings["total"] > 1.5 * limit
    result = register(unrelated, room[1], time_limit=limit)
    assert result.timings["total"] < 1.5 * limit
    assert not result.accepted and result.overlap > 0
    assert result.reason.endswith(f"; the time_limit of {limit} s ran out")


def test_a_stage_that_cannot_end_in_time_does_not_start(clock):
    watch = Stopwatch()
    watch.limit(100)
    with watch.stage("matching", work=10):
        pass
    watch.require("matching", 500)
    with pytest.raises(OutOfTimeError), watch.stage("matching", work=1000):
        pytest.fail("started")
    assert watch.ran_out


@pytest.mark.parametrize("limit", [-1, np.nan, "soon"])
def test_a_wrong_limit_is_quoted(room, limit):
    with pytest.raises(ValueError, match=f"time_limit .*{limit}"):
        register(*room[:2], time_limit=limit)
