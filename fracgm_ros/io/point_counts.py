"""How many points cloud files hold, found without loading them."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Sequence
from pathlib import Path

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import MAX_POINTS
from fracgm_ros.io.arrays import load_npy
from fracgm_ros.io.bin_files import bin_point_count
from fracgm_ros.io.cloud_files import TABLE_SUFFIXES, format_of
from fracgm_ros.io.files import errors_about

# Bytes that hold the header of a PCD, PLY or LAS file, and bytes of text that are read at once.
HEADER_SIZE, BLOCK_SIZE = 1 << 16, 1 << 24
# Bytes of the shortest line of a table of points: "0 0" and its end.
SHORTEST_LINE = 4


def check_point_limit(name: Path, files: Sequence[Path], bin_layout: str | None = None) -> None:
    """Refuse the files that make up the cloud `name`, if they hold more than `MAX_POINTS`."""
    count = 0
    for file in files:
        with errors_about(file):
            count += _point_count(file, bin_layout)
        if count > MAX_POINTS:
            raise InputError(
                f"{name}: has at least {count} points, past the limit of {MAX_POINTS}; downsample "
                "or crop it"
            )


def _point_count(path: Path, bin_layout: str | None) -> int:
    """Return the count that a file declares, or 0 if it is surely small or is damaged."""
    if not path.is_file():  # A pipe can be read only once.
        return 0
    size = path.stat().st_size
    try:
        suffix = format_of(path)
    except InputError:
        return 0
    if suffix == ".bin":
        return bin_point_count(path, bin_layout)
    if suffix == ".npy":
        array = load_npy(path)
        return math.prod(array.shape if array.dtype.names else array.shape[:-1])
    if suffix in TABLE_SUFFIXES:
        return _line_count(path) if size > SHORTEST_LINE * MAX_POINTS else 0
    with path.open("rb") as file:
        header = file.read(HEADER_SIZE)
    if suffix in (".las", ".laz"):
        return _las_count(header)

    def declared(key: bytes) -> int:
        found = re.search(rb"(?i)(?:^|[\r\n])[ \t]*" + key + rb"[ \t]+(\d{1,30})", header)
        return int(found[1]) if found else 0

    grid = declared(b"WIDTH") * max(declared(b"HEIGHT"), 1)
    count = max(declared(b"POINTS"), grid, declared(rb"element[ \t]+vertex"))
    # A file that is far too short for its header is damaged, and its reader says so.
    return count if count <= size or b"binary_compressed" in header else 0


def _las_count(header: bytes) -> int:
    """The offsets are those of the LAS 1.4 specification: minor version, old and new count."""
    header = header.ljust(255, b"\0")
    (old,), (new,) = struct.unpack_from("<I", header, 107), struct.unpack_from("<Q", header, 247)
    return int(max(old, new if header[25] >= 4 else 0))


def _line_count(path: Path) -> int:
    """Counting stops past the limit."""
    count = 0
    with path.open("rb") as file:
        while count <= MAX_POINTS and (block := file.read(BLOCK_SIZE)):
            count += block.count(b"\n")
    return count
