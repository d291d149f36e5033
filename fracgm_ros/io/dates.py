"""Dates with a time of day in a table's text, turned into numbers."""

from __future__ import annotations

import re
from datetime import datetime, timedelta

from fracgm_ros.errors import InputError

# What a date becomes: its nanoseconds since 1970, in a spelling that no other number has.
DATE_CELL = re.compile(r"\s*\+\d{20}\s*")
TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d:\d\d")
_DATE = re.compile(
    r"""(?<![\d.])(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})
    (?P<gap>"?[T_,;|\t ]\ *"?)
    (?P<hour>\d\d?)[:-](?P<minute>\d\d)[:-](?P<second>\d\d)
    (?:\.(?P<fraction>\d+)|,(?P<after_comma>\d+)(?=$|[\s;|"Z+-]))?
    (?:\ ?(?P<half>[AP]M))?
    (?:\ ?(?:Z|UTC|GMT))?
    (?:\ ?(?P<zone>[-+](?:0\d|1[0-4]):?(?:00|30|45))(?![\d.])|(?P<zone_hours>[-+][01]\d)(?![\d.]))?
    (?P<zone_name>\ [A-Z]{1,3}[SDE]T\b)?""",
    re.VERBOSE | re.MULTILINE,
)
_DATE_AND_TIME_COLUMNS = re.compile(r'(?i)\bdate"?[,;|\t ] *"?(?=time\b)')


def with_dates_as_numbers(text: str) -> str:
    """Return the text with a `DATE_CELL` for each date, if its rows have dates.

    A date without a zone is taken as UTC. Raises InputError.
    """
    # A title or a comment may have a date too, but not the rows in the file's second half.
    rows = [line for line in text.split("\n") if re.search(r"\d", line) and line[0] != "#"]
    if not rows or not _DATE.search(rows[len(rows) // 2]):
        return text
    is_day_first = _is_day_first([found["date"] for found in _DATE.finditer(text)])
    text = _DATE.sub(lambda found: f"{_nanoseconds(found, is_day_first):+021d}", text)
    return _DATE_AND_TIME_COLUMNS.sub("", text)


def _is_day_first(dates: list[str]) -> bool:
    """Return the order of dates that end with the year. With dots, the day always comes first."""
    parts = [[*map(int, re.split("[-/]", d))] for d in dates if re.match(r"\d\d?[-/]\d+[-/]", d)]
    if any(second > 12 for _, second, _ in parts):
        return False
    if all(first <= 12 for first, _, _ in parts) and any(a != b for a, b, _ in parts):
        raise InputError(
            f"is ambiguous: {dates[-1]!r} may begin with the day or the month; write dates as "
            "2024-02-01"
        )
    return True


def _nanoseconds(found: re.Match[str], is_day_first: bool) -> int:
    year, month, day = map(int, re.split("[-/.]", found["date"]))
    if day > 31:
        year, month, day = (day, month, year) if is_day_first else (day, year, month)
    hour, zone = int(found["hour"]), (found["zone"] or found["zone_hours"] or "+00")
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "PM")
    if found["zone_name"]:
        raise InputError(f"cannot read the zone of {found[0]!r}; write it as +01:00")
    if found["after_comma"] and "," in found["gap"]:
        raise InputError(f"is ambiguous: the last comma in {found[0]!r} may mark decimals")
    try:
        moment = datetime(year, month, day, hour, int(found["minute"]), int(found["second"]))
    except ValueError as error:
        raise InputError(f"{found[0]!r} is no date: {error}") from error
    minutes = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
    seconds = (moment - datetime(1970, 1, 1)) // timedelta(seconds=1) - 60 * minutes
    fraction = found["fraction"] or found["after_comma"] or ""
    return seconds * 10**9 + int(fraction[:9].ljust(9, "0"))
