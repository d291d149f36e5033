"""Which columns of a table hold a trajectory's stamps, and its poses or positions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.io.cells import is_number
from fracgm_ros.io.stamps import named_stamp, unnamed_stamp
from fracgm_ros.io.tables import Table

# Column names as TUM, EuRoC, Newer College, "rostopic echo -p" and people write them.
_XYZ_NAMES = [f"(t|p|prsr|pos|trans|.*position|.*translation|.*point)?{axis}" for axis in "xyz"]
_POSE_NAMES = [
    *_XYZ_NAMES,
    *(f"(q|qrs|quat|rot|.*orientation|.*rotation|.*quaternion){axis}" for axis in "xyz"),
    "(q|qrs|quat|rot|.*orientation|.*rotation|.*quaternion)?w",
]
_MATRIX_NAMES = [
    name
    for row, axis in enumerate("xyz", 1)
    for name in (*(f"r{row}{c}" for c in "123"), "t" + axis)
]
_HEIGHT = "(field|gps|gnss)?(z|u|up|h|alt|altitude|height|ele|elevation)m?"
_MAP_NAMES = ["(utm)?(e|east|easting)m?", "(utm)?(n|north|northing)m?", _HEIGHT]
_FIX_NAMES = [
    *(f"(field|gps|gnss)?({name})(deg)?" for name in ("lat|latitude", "lon|lng|long|longitude")),
    _HEIGHT,
]
# Cells in a row of "ros2 topic echo --csv", which has no header, and the columns of its pose: for
# PoseStamped, TransformStamped, PoseWithCovarianceStamped, Odometry, PointStamped and NavSatFix.
_ECHO_LAYOUTS = {10: (3, 10), 11: (4, 11), 46: (3, 10), 89: (4, 11), 6: (3, 6), 18: (5, 8)}
_ECHO_FIX_WIDTH = 18
# Columns before the pose in a table without a header, by its width.
_LEADING_COLUMNS = {4: 1, 8: 1, 9: 2, 12: 0, 13: 1, 14: 2, 16: 0, 17: 1}


class Columns(NamedTuple):
    """No `stamp` column, one or two; 7, 12 or 16 of a `pose`, or 2 or 3 of a position alone.

    A position that `is_geodetic` is latitude, longitude and altitude.
    """

    stamp: list[int]
    pose: list[int]
    is_geodetic: bool = False


def find_columns(table: Table) -> Columns:
    """Return the columns by their names, or without a header by their number. Raises InputError."""
    for names in _POSE_NAMES, _MATRIX_NAMES:
        if found := named_stamp(table, names):
            return Columns(*found)
    if matrix := table.named_columns(_MATRIX_NAMES):
        return Columns([], matrix)
    columns = table.numeric_columns
    if (span := _ECHO_LAYOUTS.get(columns[-1] + 1)) and is_echo(table):
        return Columns([0, 1], [*range(*span)], columns[-1] + 1 == _ECHO_FIX_WIDTH)
    leading = _LEADING_COLUMNS.get(len(columns))
    if leading is None or not _has_rotation(table, columns[leading:]):
        for count in 3, 2:
            for names in _XYZ_NAMES, _MAP_NAMES, _FIX_NAMES:
                if found := named_stamp(table, names[:count]):
                    return Columns(*found, is_geodetic=names is _FIX_NAMES)
    if leading is None:
        raise InputError(
            f"has {len(columns)} columns; a trajectory has 8 (TUM: stamp x y z qx qy qz qw), "
            "12 (KITTI: a 3x4 matrix), 13 (a stamp and that matrix) or 4 (stamp x y z), or a "
            "header that names a stamp and the position"
        )
    if len(columns) < 12:  # A matrix's order shows in its being rigid; this one does not.
        table.unnamed_columns("timestamp, x, y, z and, for an orientation, qx, qy, qz and qw")
    return Columns(unnamed_stamp(table, columns[:leading]) if leading else [], columns[leading:])


def is_echo(table: Table) -> bool:
    """Return whether the rows are seconds, nanoseconds and then a frame's name."""
    cells = [cell.strip() for cell in table.dialect.split(table.rows[0][1])]
    return len(cells) > 3 and cells[0].isdigit() and cells[1].isdigit() and not is_number(cells[2])


def _has_rotation(table: Table, pose: list[int]) -> bool:
    """Return whether unit vectors stand where a quaternion or a matrix's first row would."""
    try:
        rotation = table.numbers(pose[3:] if len(pose) == 7 else pose[:3])
    except InputError:
        return False
    is_unit = np.round(np.linalg.norm(rotation, axis=1), 1) == 1
    return len(pose) > 3 and bool(np.mean(is_unit) > 0.5)
