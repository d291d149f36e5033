"""Tables of points, and tables of correspondences."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.arrays import load_npy
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.tables import Table, parse_table

# Column names of x, y and z, most usual first: plain, prefixed, ParaView's, a surveyor's.
_POINT_NAMES = (
    ["x", "y", "z"],
    [f"(p|pt|pos|position|point|coord|utm){axis}|{axis}(m|mm|cm|coord|pos)" for axis in "xyz"],
    ["points0", "points1", "points2"],
    ["e|east|easting", "n|north|northing", "z|h|u|up|height|elev|elevation|alt|altitude"],
)
# How the source's and the target's columns are told apart; {0} is the axis.
_SIDE_NAMES = (
    ("(source|src|s|from){0}|{0}(source|src|s)", "(target|tgt|dst|t|to){0}|{0}(target|tgt|dst|t)"),
    ("{0}", "(target|tgt|dst|t){0}|{0}(target|tgt|dst|t|2)"),
    ("{0}1", "{0}2"),
    ("a{0}|{0}a", "b{0}|{0}b"),
)
# Rows from which a first column of 1, 2, 3, ... is more likely a point number than x.
MIN_NUMBERED_ROWS = 5
_COMMAS_AS_BOTH = re.compile(r"-?\d+,\d+,-?\d+,\d+,-?\d+,\d+")


def read_point_table(path: Path) -> Array:
    """Return (N, 3) points: the columns named x, y and z, or without a header the first three."""
    table = parse_table(path.read_bytes(), min_columns=3)
    for names in _POINT_NAMES:
        if columns := table.named_columns(names):
            return table.numbers(columns)
    columns = table.unnamed_columns("x, y and z")
    points = table.numbers(range(columns[0], columns[0] + 3))
    if len(columns) > 3 and _counts_rows(points[:, 0]):
        raise InputError(
            "is ambiguous: its first column counts the rows; add a header such as 'id x y z'"
        )
    if all(_COMMAS_AS_BOTH.fullmatch(line) for _, line in table.rows):
        raise InputError(
            "is ambiguous: six whole numbers a row may be three with decimal commas; "
            "separate them by semicolons, or add a header"
        )
    return points


def table_fields(path: Path) -> dict[str, Array]:
    """Return the columns of numbers in a table that `read_point_table` takes, bar its points."""
    table = parse_table(path.read_bytes(), min_columns=3)
    named = next(filter(None, map(table.named_columns, _POINT_NAMES)), None)
    names = dict(enumerate(table.header_names() if named else []))
    usual = {".xyzn": ("nx", "ny", "nz"), ".xyzrgb": ("red", "green", "blue")}
    names = names or dict(enumerate(usual.get(path.suffix.lower(), ()), 3))
    fields = {}
    for column in sorted({*table.numeric_columns} - {*(named or table.numeric_columns[:3])}):
        name = names.get(column) or f"column_{column + 1}"
        with suppress(InputError):  # A column of text.
            values = table.numbers([column])[:, 0]
            if (
                name in ("red", "green", "blue", "r", "g", "b")
                and ((values >= 0) & (values <= 255)).all()
            ):
                values = np.round(values * (255 if values.max() <= 1 else 1)).astype(np.uint8)
            fields[name] = values
    return fields


def read_correspondences(path: str | Path) -> tuple[Array, Array, Array | None]:
    """Return the (N, 3) source points, (N, 3) target points and (N,) sigma (or None) of a table.

    The columns are ``x y z target_x target_y target_z`` and optionally ``sigma``: by name, or
    in this order where there is no header. An (N, 6) or (N, 7) .npy serves too. Raises InputError.
    """
    path = Path(path)
    with errors_about(path):
        if path.suffix.lower() == ".npy":
            values = load_npy(path)
        else:
            table = parse_table(path.read_bytes(), min_columns=3)
            values = table.numbers(_correspondence_columns(table))
        if values.dtype.kind not in "fiu" or values.shape[1:] not in ((6,), (7,)):
            raise InputError(
                "a table of correspondences needs the columns x y z target_x target_y target_z "
                f"(and optionally sigma), but this one has shape {values.shape}"
            )
        values = np.array(values, np.float64)
        return values[:, :3], values[:, 3:6], values[:, 6] if values.shape[1] == 7 else None


def _correspondence_columns(table: Table) -> list[int]:
    for sides in _SIDE_NAMES:
        names = [side.format(axis) for side in sides for axis in "xyz"]
        if columns := table.named_columns([*names, "sigma"]) or table.named_columns(names):
            return columns
    columns = table.unnamed_columns("x, y, z, target_x, target_y and target_z")
    if len(columns) == 7 and _counts_rows(table.numbers(columns[:1])[:, 0]):
        raise InputError("is ambiguous: its first column counts the rows; add a header")
    return columns


def _counts_rows(column: Array) -> bool:
    return len(column) >= MIN_NUMBERED_ROWS and bool(np.all(column[1:] == column[:-1] + 1))
