"""The body of a PCD or PLY file: a stated number of records, as text or as bytes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.cells import check_last_number
from fracgm_ros.io.files import decode, marked_encoding

# Bytes that hold the last dozen lines of a text body.
TAIL_SIZE = 8192


def split_header(content: bytes, last_line: str) -> tuple[list[list[str]], bytes]:
    """Return the words of each header line, up to the one that begins `last_line`, and the body."""
    if marked_encoding(content):
        content = decode(content).encode()
    pattern = rf"(?:^|\r)[ \t]*{last_line}([ \t][^\r\n]*)?(\r*\n|\r|\Z)".encode()
    end = re.search(pattern, content, re.MULTILINE | re.IGNORECASE)
    if not end:
        raise InputError(f"is truncated, or of another format: its header has no {last_line} line")
    lines = content[: end.end()].splitlines()
    return [line.decode("latin-1").split() for line in lines if line.strip()], content[end.end() :]


def whole_number(word: str, what: str) -> int:
    """Return a count from a header."""
    if not re.fullmatch(r"[0-9]{1,30}", word):
        raise InputError(f"{what} in its header must be a whole number, got {word!r:.40}")
    return int(word)


def xyz_positions(names: Sequence[str]) -> list[int]:
    """Return where x, y and z are among the field names, in any letter case."""
    lower = [name.lower() for name in names]
    if any(lower.count(axis) != 1 for axis in "xyz"):
        raise InputError(f"needs one field each named x, y and z, but has {' '.join(names)!r:.200}")
    return [lower.index(axis) for axis in "xyz"]


def check_count(claimed: int, held: int, what: str = "points") -> None:
    """Refuse a body that does not hold what its header says."""
    if held != claimed:
        fault = "is truncated" if held < claimed else "contradicts itself"
        raise InputError(f"{fault}: its header claims {claimed} {what}, but it holds {held}")


def check_rest(rest: bytes, claimed: int, record_size: int) -> None:
    """Refuse more records than the header claims. Padding with zeros, as PCL's, is none."""
    check_count(claimed, claimed + len(rest.rstrip(b"\0\r\n")) // record_size)


def binary_points(records: Array, names: Sequence[Any]) -> Array:
    """Return three fields of a structured array as (N, 3) float64."""
    points = np.empty((len(records), 3))
    with np.errstate(invalid="ignore"):
        for axis, name in enumerate(names):
            points[:, axis] = records[name]
    return points


def text_lines(body: bytes) -> list[bytes]:
    """Return the lines that hold something."""
    check_last_number(body[-TAIL_SIZE:].decode("latin-1"))
    lines = body.rstrip(b"\0\x1a").splitlines()
    return [line for line in lines if line.strip() and not line.startswith(b"#")]


def text_columns(lines: Sequence[bytes], width: int, columns: Sequence[int]) -> Array:
    """Return some columns of lines of `width` numbers as (N, len(columns)) float64."""
    values = []
    for number, line in enumerate(lines, 1):
        # A program that runs in a European locale prints decimal commas.
        cells = line.replace(b",", b".").split()
        if len(cells) != width:
            raise InputError(
                f"is truncated or damaged: point {number} has {len(cells)} values, not {width}"
            )
        try:
            values += [float(cells[column]) for column in columns]
        except ValueError:
            text = line.decode("latin-1")
            raise InputError(f"point {number} is not numbers: {text!r:.80}") from None
    return np.array(values, np.float64).reshape(-1, len(columns))
