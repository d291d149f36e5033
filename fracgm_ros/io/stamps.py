"""The stamps in a table, however they are spelt: one reader for times, poses and IMU samples."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.cells import is_number
from fracgm_ros.io.dates import DATE_CELL, TIME_OF_DAY, with_dates_as_numbers
from fracgm_ros.io.files import decode
from fracgm_ros.io.tables import Table, parse_table

# Seconds: the year 5138. A larger stamp counts milliseconds, microseconds or nanoseconds.
MAX_STAMP = 1e11
# Seconds: the year 2001. A number from here on is a time since 1970, and no index.
EPOCH_STAMP = 1e9
# Seconds. Whole numbers that are usually further apart count in a smaller unit.
MAX_PERIOD = 3600.0
# Share of its steps by which a column of times rises, at least: a few may repeat or jump back.
RISING_SHARE = 0.8

# Column names as TUM, EuRoC, Newer College, "rostopic echo -p" and people write them.
_PREFIX = "(?:.*stamp|time|t)?"
_PER_SECOND = {
    _PREFIX + "(?:ms|msecs?|millis(?:ec(?:ond)?s?)?)": 1e3,
    _PREFIX + "(?:[uµμ]s|[uµμ]secs?|micros(?:ec(?:ond)?s?)?)": 1e6,
    _PREFIX + "(?:ns|nsecs?|nanos(?:ec(?:ond)?s?)?)": 1e9,
}
_SECONDS, _FRACTION = "(.*stamp|time|t)?(s|secs?|seconds)", "|".join(_PER_SECOND)
# In the order tried. Of a time of recording and a header's stamp, the latter counts.
_NAMES = (
    [_SECONDS, _FRACTION],
    [".*stamp.*"],
    ["t|ts|time.*|secs?|seconds"],
    [f".*time|date|utc|{_FRACTION}"],
)
_COUNTER = "(frame|scan)?(id|idx|index|no|num|number|seq)?(?<=.)"
_GROUPED = re.compile(r"[1-9]\d{0,2}([ ,.]\d{3}){2,}([.,]\d+)?")
_ADVICE = "name the columns in a header, such as 'index time', 'sec nsec' or 'time_ms'"


def parse_stamped_table(content: bytes, min_columns: int) -> Table:
    """Return the table in a file's bytes, with each date as one number. Raises InputError."""
    text = with_dates_as_numbers(decode(content))
    lines = [line for line in text.split("\n") if line.strip() and line[0] != "#"]
    if lines and TIME_OF_DAY.search(row := lines[len(lines) // 2]):
        raise InputError(
            f"cannot read the time in {row!r:.80}; write seconds, or 2024-02-01 12:00:00.5"
        )
    return parse_table(text.encode(), min_columns)


def named_stamp(table: Table, others: Sequence[str]) -> tuple[list[int], list[int]] | None:
    """Return the columns of the stamp and of the `others`' patterns, if a header names them all."""
    for names in _NAMES:
        if columns := table.named_columns([*names, *others]):
            for column, name in enumerate(table.header_names()):
                if column not in columns and re.fullmatch(f"{_FRACTION}|frac.*", name):
                    raise InputError(
                        f"is ambiguous: the column {name!r} may be part of the stamp; give the "
                        "stamp in one column, or in two named sec and nsec"
                    )
            return columns[: len(names)], columns[len(names) :]
    return None


def unnamed_stamp(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the column that holds the stamp, or the two of seconds and nanoseconds.

    The others may count rows or points. Raises InputError.
    """
    first = table.dialect.split(table.rows[0][1])
    columns = [c for c in columns if c < len(first) and is_number(first[c])] or [*columns]
    if len(columns) == 1:
        return [*columns]
    values = dict(zip(columns, table.numbers(columns).T, strict=True))
    for column in columns:
        if column + 1 in values and _is_pair(values[column], values[column + 1]):
            return [column, column + 1]
    found = [column for column in columns if _rises(values[column])]
    for is_likelier in (_is_epoch, lambda v: not _is_whole(v), lambda v: not _counts_rows(v)):
        found = [column for column in found if is_likelier(values[column])] or found
    times = [read_seconds(table, [column]) for column in found]
    if not found or any(np.abs(each - times[0]).max() > 1e-6 for each in times):
        raise InputError(f"is ambiguous: which of {len(columns)} columns is the time? {_ADVICE}")
    return found[:1]


def read_seconds(table: Table, columns: Sequence[int]) -> Array:
    """Return the (N,) seconds in one column, or in two; NaN where a row has none."""
    values, per_second = table.numbers(columns), _named_unit(table, columns[-1])
    known = values[np.isfinite(values).all(axis=1)]
    seconds: Array
    if len(columns) == 2:
        per_second = per_second or 1e9
        if not _is_whole(known[:, 0]) or ((known[:, 1] < 0) | (known[:, 1] >= per_second)).any():
            raise InputError("is ambiguous: its stamp is not whole seconds and a part of one")
        seconds = values[:, 0] + values[:, 1] / per_second
        return seconds
    if DATE_CELL.fullmatch(table.dialect.split(table.rows[0][1])[columns[0]]):
        per_second = 1e9
    is_named, per_second = bool(per_second), per_second or 1.0
    while len(known) and np.median(known) / per_second > MAX_STAMP:
        per_second *= 1000
    step = float(np.median(np.diff(known[:, 0]))) if len(known) > 2 else 0.0
    if not is_named and _is_whole(known) and step / per_second > MAX_PERIOD:
        raise InputError(
            f"is ambiguous: its stamps are {step:.0f} apart, in no unit that it names; {_ADVICE}"
        )
    seconds = values[:, 0] / per_second
    if per_second == 1e9:  # Since 1970, they have more digits than a float, and would round twice.
        with suppress(ValueError, IndexError):
            cells = (table.dialect.split(line)[columns[0]] for _, line in table.rows)
            seconds = np.array([int(cell) / 10**9 for cell in cells])
    return seconds


def read_times(content: bytes) -> Array:
    """Return the (N,) seconds of a file that has a time in each row. Raises InputError."""
    table = None
    with suppress(InputError):
        table = parse_stamped_table(content, min_columns=2)
    if table is None or _cuts_numbers(table):
        table = parse_stamped_table(content, min_columns=1)
    named = named_stamp(table, []) if table.width > 1 else None
    columns, names = (
        named[0] if named else unnamed_stamp(table, table.numeric_columns),
        table.header_names(),
    )
    if table.preamble and table.width == 1:  # Such as "frame,time" above rows of "0,".
        names = names or table.preamble[-1].lower().split(",")
    if names and re.fullmatch(_COUNTER, names[columns[0]]):
        raise InputError(f"has no times: its column {names[columns[0]]!r} numbers the rows")
    seconds = read_seconds(table, columns)
    if not np.isfinite(seconds).all():
        raise InputError("holds a time that is not a number")
    if len(seconds) > 2 and np.mean(np.diff(seconds) == 0) > 0.5:
        raise InputError(
            f"most of its times repeat, such as {np.median(seconds):.12g}: they have lost their "
            "fractions of a second; save them with more decimals"
        )
    return seconds


def _cuts_numbers(table: Table) -> bool:
    """Return whether each row is one number, with a decimal comma or with groups of thousands."""
    rows = [line.strip() for _, line in table.rows]
    if all(_GROUPED.fullmatch(row) for row in rows):
        return True
    found = [re.fullmatch(r"(-?\d+)(?:,(\d+))?([eE][-+]?\d+)?", row) for row in rows]
    parts = [each.groups("") for each in found if each]
    if len(parts) < len(rows) or (table.width > 1 and named_stamp(table, [])):
        return False
    if any(exponent or not digits for _, digits, exponent in parts):
        return True
    whole, digits = (np.array([float(part[k]) for part in parts]) for k in (0, 1))
    if _counts_rows(whole) and _is_epoch(digits) and not _is_epoch(whole) and _rises(digits):
        return False
    # Nanoseconds are written without leading zeros; as decimals they would go back in time.
    is_padded = any(re.match(r"0\d", part[1]) for part in parts)
    has_nanoseconds = max(len(part[1]) for part in parts) == 9 and not is_padded
    return not (has_nanoseconds and (np.diff(whole + digits / 1e9) > 0).all())


def _is_pair(seconds: Array, fraction: Array) -> bool:
    """Return whether two columns are seconds and nanoseconds. Raises InputError if they may be."""
    if not (_is_whole(seconds) and _is_whole(fraction) and fraction.min() >= 0):
        return False
    if fraction.max() >= 1e9 or (_counts_rows(seconds) and not _is_epoch(seconds)):
        return False
    if not _rises(seconds + fraction / 1e9):
        return False
    if fraction.max() >= 1e6 or not fraction.any():
        return True
    if (np.diff(seconds) == 0).any():
        raise InputError(
            "is ambiguous: the column after the seconds may hold milliseconds, microseconds or "
            f"nanoseconds; {_ADVICE}"
        )
    return False


def _named_unit(table: Table, column: int) -> float:
    """Return how many of a column's unit make a second; 0 unless its name has such a unit."""
    for names in table.header_names(with_units=True), table.header_names():
        for pattern, per_second in _PER_SECOND.items():
            if column < len(names) and re.fullmatch(f"(.*time)?{pattern}", names[column]):
                return per_second
    return 0.0


def _is_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _is_epoch(values: Array) -> bool:
    return bool(np.median(values) >= EPOCH_STAMP)


def _rises(values: Array) -> bool:
    return len(values) < 2 or bool(np.mean(np.diff(values) > 0) >= RISING_SHARE)


def _counts_rows(values: Array) -> bool:
    return len(values) > 1 and _is_whole(values) and bool((np.diff(values) == 1).all())
