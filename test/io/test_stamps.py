"""Stamps as scripts and spreadsheets save them: the right times, or a message with the cause."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from fracgm_ros.errors import InputError
from fracgm_ros.io.stamps import read_times
from fracgm_ros.io.trajectories import read_trajectory

START = 1_700_000_000


def date(t, style, hours=0):
    zone = timezone(timedelta(hours=hours))
    return (datetime.fromtimestamp(0, zone) + timedelta(microseconds=t // 1000)).strftime(style)


def seconds(t, mark="."):
    return f"{t // 10**9}{mark}{t % 10**9 // 1000:06d}"


# The header, and the cells of row k at t nanoseconds.
SPELLINGS = {
    "seconds": ("", lambda k, t: [seconds(t)]),
    "milliseconds": ("", lambda k, t: [t // 10**6]),
    "nanoseconds": ("", lambda k, t: [t]),
    "sec nsec": ("", lambda k, t: divmod(t, 10**9)),
    "sec nanosec, named": ("sec nanosec", lambda k, t: divmod(t, 10**9)),
    "sec usec, named": ("sec usec", lambda k, t: divmod(t // 1000, 10**6)),
    "index time": ("", lambda k, t: [k, seconds(t)]),
    "index nanoseconds": ("", lambda k, t: [k, t]),
    "time index": ("", lambda k, t: [seconds(t), k]),
    "time points": ("", lambda k, t: [seconds(t), 5000 + 7 * k]),
    "named": ("frame timestamp", lambda k, t: [k, seconds(t)]),
    "date": ("", lambda k, t: [date(t, "%Y-%m-%d %H:%M:%S.%f")]),
    "date and time": ("date time", lambda k, t: date(t, "%Y/%m/%d %H:%M:%S.%f").split()),
    "ISO 8601": ("stamp", lambda k, t: [date(t, "%Y-%m-%dT%H:%M:%S.%f%z", -5.5)]),
    "day first": ("", lambda k, t: [date(t, "%d.%m.%Y %H:%M:%S.%fZ")]),
    "month first": ("", lambda k, t: [date(t, "%m/%d/%Y %I:%M:%S.%f %p")]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_same_times_for_scans_and_poses(name, tmp_path):
    (header, cells), rng = SPELLINGS[name], np.random.default_rng(0)
    for delimiter, period in (" ", 100), (",", 100), (";", 25), ("\t", 400):
        steps = rng.integers(period - 5, period + 5, 14)
        stamps = (START * 10**9 + 10**6 * (rng.integers(1000) + np.cumsum(steps))).tolist()
        rows = [header.split(), *([*map(str, cells(k, t))] for k, t in enumerate(stamps))]
        times = "\n".join(map(delimiter.join, rows))
        np.testing.assert_allclose(
            read_times(times.encode()) - START, np.array(stamps) / 1e9 - START, atol=1e-6
        )
        names, pose = ["x", "y", "z", "qx", "qy", "qz", "qw"] * bool(header), "1 -20 3 0 0 0 1"
        rows = [rows[0] + names, *(row + pose.split() for row in rows[1:])]
        (tmp_path / "truth").write_text("\n".join(map(delimiter.join, rows)))
        found, poses = read_trajectory(tmp_path / "truth")
        np.testing.assert_allclose(found - START, np.array(stamps) / 1e9 - START, atol=1e-6)
        assert poses[:, :3, 3].tolist() == [[1, -20, 3]] * 14


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n0,5\n1\n1,5", [0, 0.5, 1, 1.5]),
        ("0,000000e+00\n1,5e-01", [0, 0.15]),
        ("0;7,25\n1;7,5", [7.25, 7.5]),
        ("0 100.5\n1 100.6", [100.5, 100.6]),
        ("4,950000000\n5,50000000\n5,150000000", [4.95, 5.05, 5.15]),
        ("0.5 a_1.pcd\n0.6 a_2.pcd", [0.5, 0.6]),
        ("00001 7.5 20.1\n00002 7.6 19.3\n00003 7.7 19.5", [7.5, 7.6, 7.7]),
        ("1 700 000 000,25\n1 700 000 000,5", [START + 0.25, START + 0.5]),
        ("stamp,solve_time_ms\n0.5,12\n0.6,9", [0.5, 0.6]),
        ("Time [ms]\n0\n100\n200", [0, 0.1, 0.2]),
        ("index,t_us\n0,0\n1,100000", [0, 0.1]),
        ("# Recorded 2023-11-14 22:13:20\n0.5\n0.6", [0.5, 0.6]),
        ("1970-01-01 00:00:05,250\n1970-01-01 00:00:05,500", [5.25, 5.5]),
        ("2023-11-14 23:13:20.5 +0100", [START + 0.5]),
    ],
)
def test_times(text, expected):
    np.testing.assert_allclose(read_times(text.encode()), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5 800000\n5 900000\n6 0", "microseconds or nanoseconds"),
        ("0\n100000000\n200000000", "no unit"),
        ("frame,timestamp\n0,\n1,\n2,", "numbers the rows"),
        ("frame\n0\n1\n2", "numbers the rows"),
        ("0.0 0.09\n0.1 0.19", "which of 2 columns"),
        ("01/02/2024 10:00:00.1\n01/02/2024 10:00:00.2", "the day or the month"),
        ("0 10:00:00.1\n1 10:00:00.2", "cannot read the time"),
        ("2024-02-01 10:00:00.1 CET", "zone"),
        ("2024-02-30 10:00:00.1", "no date"),
        ("1.7E+09\n1.7E+09\n1.7E+09", "lost their fractions"),
    ],
)
def test_what_is_ambiguous_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read_times(text.encode())
