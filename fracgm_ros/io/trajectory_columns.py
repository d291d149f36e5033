"""Which columns of a table hold a trajectory's stamps and poses."""

from __future__ import annotations

import re
from typing import NamedTuple

from fracgm_ros.errors import InputError
from fracgm_ros.io.cells import is_number
from fracgm_ros.io.tables import Table

# Column names as TUM, EuRoC, Newer College, "rostopic echo -p" and people write them. Of a time of
# recording and a header's stamp, the latter counts.
_SECONDS, _NANOSECONDS = (
    "(.*stamp|time|t)?(s|secs?|seconds)",
    "(.*stamp|time|t)?(ns|nsecs?|nanosec(ond)?s?)",
)
_STAMP_NAMES = ([_SECONDS, _NANOSECONDS], [".*stamp.*"], ["t|ts|time.*|secs?|seconds"])
_POSE_NAMES = [
    *(f"(t|p|prsr|pos|trans|.*position|.*translation)?{axis}" for axis in "xyz"),
    *(f"(q|qrs|quat|rot|.*orientation|.*rotation|.*quaternion){axis}" for axis in "xyz"),
    "(q|qrs|quat|rot|.*orientation|.*rotation|.*quaternion)?w",
]
_MATRIX_NAMES = [
    name
    for row, axis in enumerate("xyz", 1)
    for name in (*(f"r{row}{c}" for c in "123"), "t" + axis)
]
# A column of such a name is a fraction of a second, which may not be left out.
_FRACTION = re.compile(r"(.*stamp|time|t)?([nmu]s(ecs?)?|(nano|micro|milli)sec(ond)?s?|frac.*)")
# Cells in a row of "ros2 topic echo --csv", which has no header, and where its pose begins: for
# PoseStamped, TransformStamped, PoseWithCovarianceStamped and Odometry.
_ECHO_LAYOUTS = {10: 3, 11: 4, 46: 3, 89: 4}


class Columns(NamedTuple):
    """No `stamp` column, one, or seconds and nanoseconds; 7, 12 or 16 of the `pose`."""

    stamp: list[int]
    pose: list[int]


def find_columns(table: Table) -> Columns:
    """Return the columns by their names, or without a header by their number. Raises InputError."""
    for pose in (_POSE_NAMES, _MATRIX_NAMES):
        for stamp in (*_STAMP_NAMES, []) if pose is _MATRIX_NAMES else _STAMP_NAMES:
            if columns := table.named_columns([*stamp, *pose]):
                _check_unused(table, columns)
                return Columns(columns[: len(stamp)], columns[len(stamp) :])
    columns = table.numeric_columns
    if (start := _ECHO_LAYOUTS.get(columns[-1] + 1)) and _is_echo(table):
        return Columns([0, 1], list(range(start, start + 7)))
    if len(columns) in (8, 9):  # A matrix's order shows in its being rigid; this one does not.
        table.unnamed_columns("timestamp, x, y, z, qx, qy, qz and qw")
    stamps = {8: 1, 9: 2, 12: 0, 13: 1, 16: 0, 17: 1}.get(len(columns))
    if stamps is None:
        raise InputError(
            f"has {len(columns)} columns; a trajectory has 8 (TUM: stamp x y z qx qy qz qw), "
            "12 (KITTI: a 3x4 matrix) or 13 (a stamp and that matrix)"
        )
    return Columns(columns[:stamps], columns[stamps:])


def _is_echo(table: Table) -> bool:
    """Return whether the rows are seconds, nanoseconds and then a frame's name."""
    cells = [cell.strip() for cell in table.dialect.split(table.rows[0][1])]
    return len(cells) > 9 and cells[0].isdigit() and cells[1].isdigit() and not is_number(cells[2])


def _check_unused(table: Table, used: list[int]) -> None:
    for column, name in enumerate(table.header_names()):
        if column not in used and _FRACTION.fullmatch(name):
            raise InputError(
                f"is ambiguous: the column {name!r} may be part of the stamp; give the stamp in "
                "one column, or in two named sec and nsec"
            )
