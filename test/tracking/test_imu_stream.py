"""The times of samples that are stamped on arrival are restored, and no others are touched."""

import numpy as np
import pytest

from fracgm_ros.tracking.imu_stream import ImuStream

EPOCH, PERIOD, COUNT = 1.7e9, 0.005, 1600
TIMES = PERIOD * np.arange(COUNT)


def arrivals(sizes, jitter, spacing, rng):
    """Return the stamps of batches, each read up to `jitter` seconds after its last sample."""
    batch = np.repeat(np.arange(COUNT), rng.choice(sizes, COUNT))[:COUNT]
    first, last = np.searchsorted(batch, batch), np.searchsorted(batch, batch, "right") - 1
    read = TIMES[last] + rng.uniform(0, jitter, COUNT)[batch]
    return np.maximum.accumulate(read + spacing * (np.arange(COUNT) - first))


def stream_of(stamps, kept=slice(None)):
    """Each sample has its true time as its first rate."""
    said = set()
    stream = ImuStream(said.add)
    for stamp, time in zip(stamps[kept], TIMES[kept], strict=True):
        stream.add(EPOCH + stamp, (time / 10, 0, 0), None)
    return stream, said


def worst_error(rows):
    return np.abs(rows[:, 0] - EPOCH - 10 * rows[:, 1]).max()


@pytest.mark.parametrize("spacing", [0.0, 3e-5])
@pytest.mark.parametrize("jitter", [0.0, 0.001, 0.005])
@pytest.mark.parametrize("sizes", [[2], [8], [50], [1, 2, 3], [3, 9, 20], [1] * 99 + [12]])
def test_batches_get_their_times_back(sizes, jitter, spacing):
    stamps, said = arrivals(sizes, jitter, spacing, np.random.default_rng(0)), set()
    stream, allowed = ImuStream(said.add), 3e-4 + jitter / 2 + spacing * max(sizes)
    for k, (stamp, time) in enumerate(zip(stamps, TIMES, strict=True)):
        stream.add(EPOCH + stamp, (time / 10, 0, 0), None)
        if k > 600 and k % 37 == 0:  # also in the middle of a batch
            rows = stream.covering(EPOCH + time - 0.2, EPOCH + time)
            assert rows is not None and len(rows) >= 40 and worst_error(rows) < allowed
            assert stream.newest == pytest.approx(EPOCH + time, abs=allowed)
    assert len(said) == 1 and "restored" in said.pop()


@pytest.mark.parametrize("poll", [0.011, 0.012, 0.013, 0.033])
def test_a_driver_that_polls_at_its_own_rate(poll):
    stream, _ = stream_of(np.ceil(TIMES / poll) * poll)
    assert worst_error(stream.covering(EPOCH + 1, EPOCH + 7)) < PERIOD / 2


@pytest.mark.parametrize("lost", [8, 80, 600])
@pytest.mark.parametrize("after", [8, 400])
def test_lost_batches_stay_a_gap(lost, after):
    stamps = arrivals([8], 0.001, 0.0, np.random.default_rng(0))
    stream, _ = stream_of(stamps, np.r_[:400, 400 + lost : 400 + lost + after])
    assert stream.covering(EPOCH + 1.9, EPOCH + 2.04) is None
    assert stream.covering(EPOCH + 1.0, EPOCH + 1.99) is not None
    assert worst_error(stream.around(EPOCH, EPOCH + 8)) < 0.0015


def test_single_lost_samples_shift_no_others():
    rng = np.random.default_rng(0)
    stream, _ = stream_of(arrivals([8], 0.001, 3e-5, rng), rng.random(COUNT) > 0.01)
    rows = stream.covering(EPOCH + 1, EPOCH + 7)
    assert np.median(np.abs(rows[:, 0] - EPOCH - 10 * rows[:, 1])) < 0.001
    assert worst_error(rows) < 2.2 * PERIOD


@pytest.mark.parametrize("jitter", [0.0, 0.002])
@pytest.mark.parametrize(
    "kept",
    [
        TIMES >= 0,
        (TIMES < 1) | (TIMES > 7),
        TIMES % 0.4 < 0.2,
        TIMES % 1 < 0.2,
        np.random.default_rng(0).random(COUNT) > 0.3,
    ],
)
def test_good_stamps_are_left_as_they_are(kept, jitter):
    stamps = TIMES + np.random.default_rng(0).uniform(0, jitter, COUNT)
    stream, said = stream_of(stamps, kept)
    np.testing.assert_array_equal(stream.around(EPOCH, EPOCH + 9)[:, 0], EPOCH + stamps[kept])
    assert not said


def test_copies_are_no_batches():
    stream, said = stream_of(TIMES, np.repeat(np.arange(COUNT), 2))
    np.testing.assert_array_equal(stream.around(EPOCH, EPOCH + 9)[:, 0], EPOCH + TIMES)
    assert len(said) == 1 and "repeat" in said.pop()
