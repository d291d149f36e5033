"""Text tables of numbers as people save them, with or without a header row."""

from __future__ import annotations

import math
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.cells import Dialect, check_last_number, detect_dialect, is_number
from fracgm_ros.io.files import decode

# Lines, spread over the file, from which the delimiter and the decimal mark are learnt.
SAMPLE_LINES = 40
# A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
_COMMENT = re.compile(r"//|%|#(?!N/A\b|[A-Z/0]+[!?])")
_COUNT = re.compile(r"[0-9]{1,30}\t*")
_BLANK = ' \t\u00a0,;|"'
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")


@dataclass(frozen=True)
class Table:
    """The rows of a table, still as text, and the lines above them."""

    dialect: Dialect
    preamble: list[str]
    rows: list[tuple[int, str]]  # line number, text
    width: int  # cells in each row, empty ones included
    numeric_columns: list[int]  # from the first to the last column that holds numbers

    def named_columns(self, patterns: Sequence[str]) -> list[int] | None:
        """Return the column whose name matches each pattern, or None if no header has them all.

        Names are compared in lower case, without units and punctuation: "Target_X (m)" is
        "targetx". A header may be a comment.
        """
        for line in reversed(self.preamble):
            names = self._names(line)
            found = [[i for i, n in enumerate(names) if re.fullmatch(p, n)] for p in patterns]
            if not all(found):
                continue
            if not self.numeric_columns[-1] < len(names) <= self.width:
                if _COMMENT.match(line):
                    continue
                raise InputError(
                    f"is ambiguous: its header has {len(names)} columns, its rows {self.width}"
                )
            if repeated := [names[columns[0]] for columns in found if len(columns) > 1]:
                raise InputError(f"is ambiguous: several columns could be {repeated[0]!r}")
            self._check_rows_below(line)
            return [columns[0] for columns in found]
        return None

    def header_names(self, with_units: bool = False) -> list[str]:
        """Return the names in a line above the rows that has one for each number, if any.

        A row of units repeats itself, so the line with the most different ones counts.
        `with_units`, "Time [ms]" is "timems".
        """
        found = (self._names(line, with_units) for line in reversed(self.preamble))
        fitting = [n for n in found if self.numeric_columns[-1] < len(n) <= self.width]
        return max(fitting, key=lambda names: len(set(names)), default=[])

    def unnamed_columns(self, expected: str) -> list[int]:
        """Return the numeric columns, unless a header says that they are not the `expected`."""
        columns = self.numeric_columns
        for line in self.preamble[-1:]:
            names = self._names(line)
            # Between spaces, words of a title can happen to be as many as the columns.
            is_title = self.dialect.delimiter is None and not {"x", "y", "z", "lat"} & {*names}
            is_header = len(names) > columns[-1] and all(names[column] for column in columns)
            if is_header and not is_title and not _COMMENT.match(line):
                raise InputError(f"needs columns named {expected}, but has {line!r:.120}")
        return columns

    def numbers(self, columns: Sequence[int]) -> Array:
        """Return these columns as (N, len(columns)) float64; NaN where all of them are empty."""
        values = array("d")
        split, number = self.dialect.split, self.dialect.number
        for line_number, line in self.rows:
            cells = split(line)
            if len(cells) != self.width:
                self._check_width(line_number, cells, columns)
            try:
                values.extend([number(cells[column]) for column in columns])
            except ValueError:
                chosen = [cells[column].strip() for column in columns]
                if any(chosen):
                    bad = next(c for c in chosen if not is_number(c, self.dialect.decimal))
                    raise InputError(f"line {line_number}: {self._why_no_number(bad)}") from None
                values.extend([math.nan] * len(columns))
        return np.array(values).reshape(-1, len(columns))

    def _check_rows_below(self, header: str) -> None:
        """Between header and data may be a row of units; one with numbers is damaged data."""
        for line in self.preamble[self.preamble.index(header) + 1 :]:
            is_row = not _COMMENT.match(header) and not _COMMENT.match(line)
            if is_row and any(map(is_number, self.dialect.split(line))):
                raise InputError(f"its first row is damaged: {line!r:.80}")

    def _check_width(self, line_number: int, cells: list[str], columns: Sequence[int]) -> None:
        """Allow a row to differ from the others only by text or empty cells after the numbers."""
        needed = max(*self.numeric_columns, *columns) + 1
        if len(cells) < needed or any(map(is_number, cells[self.width :])):
            raise InputError(
                f"is truncated or damaged: line {line_number} has {len(cells)} values, "
                f"the others {self.width}"
            )

    def _why_no_number(self, cell: str) -> str:
        if is_number(cell):
            return (
                f"{cell!r:.40} is ambiguous: other rows mark decimals by {self.dialect.decimal!r}"
            )
        return f"{cell!r:.40} is not a number" if cell else "a value is missing"

    def _names(self, line: str, with_units: bool = False) -> list[str]:
        text = _UNIT.sub(lambda unit: re.sub(r"\W", "", unit[0]) * with_units, line.lstrip("#/% "))
        text = re.sub(r"(?i)^(columns?|fields?|format)\s*[:=]\s*", "", text)
        cells = self.dialect.split(text)
        if len(cells) == 1 or self.dialect.delimiter is None:
            cells = re.split(r"[\s,;]+", text.strip())
        while cells and not cells[-1].strip():
            cells.pop()
        return [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]


def parse_table(content: bytes, min_columns: int) -> Table:
    """Find the rows of at least `min_columns` numbers in a file's bytes. Raises InputError."""
    text = decode(content)
    lines = [
        (n, line.strip(" ")) for n, line in enumerate(text.split("\n"), 1) if line.strip(_BLANK)
    ]
    body = [(n, line.partition(" #")[0]) for n, line in lines if not _COMMENT.match(line)]
    # From the second half: a title may hold numbers in a dialect of its own.
    sample = [line for _, line in body[(len(body) - 1) // 2 :: max(1, len(body) // SAMPLE_LINES)]]
    dialect = detect_dialect(sample, min_columns)
    width, columns = _usual_shape([dialect.split(line) for line in sample], min_columns)

    # PTS begins each block of rows with a line that counts them.
    counts = {n: int(line) for n, line in body if width > 1 and _COUNT.fullmatch(line)}
    starts = (n for n, t in body if n not in counts and _is_row(dialect.split(t), width, columns))
    first = next(starts, body[0][0])
    counts = counts if min(counts, default=first) < first else {}
    body = [(n, line) for n, line in body if n not in counts]
    preamble = [line for n, line in lines if n < first and n not in counts]
    # Files that were joined repeat their header.
    rows = [(n, line) for n, line in body if n >= first and line not in preamble]
    if counts and sum(counts.values()) != len(rows):
        raise InputError(
            f"is truncated or damaged: it claims {sum(counts.values())} rows, but has {len(rows)}"
        )
    check_last_number(text)
    return Table(dialect, preamble, rows, width, columns)


def _usual_shape(sample: list[list[str]], min_columns: int) -> tuple[int, list[int]]:
    """Return the commonest width of the rows, and the columns that their numbers span."""
    numeric = [[index for index, cell in enumerate(cells) if is_number(cell)] for cells in sample]
    shapes = Counter(
        (len(cells), columns[-1] + 1 - columns[0], columns[0])
        for cells, columns in zip(sample, numeric, strict=True)
        if len(columns) >= min_columns
    )
    width, count, start = max(shapes, key=lambda shape: (shapes[shape], shape))
    return width, list(range(start, start + count))


def _is_row(cells: list[str], width: int, columns: list[int]) -> bool:
    """Return whether a line is data, if perhaps damaged, and not a title or a header."""
    if len(cells) != width:
        return all(is_number(cell) for cell in cells if cell.strip())
    numbers = sum(is_number(cells[column]) for column in columns)
    return numbers >= 3 or 2 * numbers > len(columns)
