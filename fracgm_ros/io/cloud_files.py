"""Point cloud files of every supported format."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.arrays import read_las, read_npy
from fracgm_ros.io.bin_files import read_bin
from fracgm_ros.io.files import HEAD_SIZE, errors_about
from fracgm_ros.io.pcd import parse_pcd
from fracgm_ros.io.ply import parse_ply
from fracgm_ros.io.point_tables import read_point_table

TABLE_SUFFIXES = (".xyz", ".xyzn", ".xyzrgb", ".pts", ".csv", ".tsv", ".txt", ".asc")
_READERS: dict[str, Callable[[Path], Array]] = {
    ".pcd": lambda path: parse_pcd(path.read_bytes()),
    ".ply": lambda path: parse_ply(path.read_bytes()),
    ".bin": read_bin,
    ".npy": read_npy,
    ".las": read_las,
    ".laz": read_las,
    **dict.fromkeys(TABLE_SUFFIXES, read_point_table),
}
CLOUD_SUFFIXES = tuple(_READERS)
# A file that begins like this is of that format, whatever its name.
_SIGNATURES = {
    b"ply\n": ".ply",
    b"ply\r": ".ply",
    b"# .PCD": ".pcd",
    b"\x93NUMPY": ".npy",
    b"LASF": ".las",
}


def read_cloud(path: str | os.PathLike[str], *, bin_layout: str | None = None) -> Array:
    """Return the points of a file as (N, 3) float64, in the file's unit and order.

    Reads PCD, PLY, KITTI .bin, .npy, LAS, LAZ, and XYZ, PTS, CSV or TXT tables. Points that are
    not finite, or exactly (0, 0, 0) as drivers mark "no return", are dropped. `bin_layout` names
    the layout of a .bin that is not KITTI's, such as "robotcar".

    Raises:
        InputError: a ValueError that names the file and the cause, if the file is missing,
            truncated, ambiguous or without a valid point.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, got {path!r:.80}")
    file = Path(path)
    points = read_rows(file, bin_layout)
    with errors_about(file):
        valid = is_measured(points)
        if not valid.any():
            raise InputError(
                f"all of its {len(points)} points are NaN, infinite or (0, 0, 0)"
                if len(points)
                else "is empty: it holds no points"
            )
    return points if valid.all() else points[valid]


def is_measured(points: Array) -> Array:
    """Return which of (N, 3) points are finite and not (0, 0, 0)."""
    x, y, z = points.T
    valid: Array = (
        np.isfinite(x) & np.isfinite(y) & np.isfinite(z) & ((x != 0) | (y != 0) | (z != 0))
    )
    return valid


def read_rows(path: Path, bin_layout: str | None = None) -> Array:
    """Return all (N, 3) points of a file, the invalid ones too, so that rows keep their numbers."""
    with errors_about(path):
        suffix = format_of(path)
        return read_bin(path, bin_layout) if suffix == ".bin" else _READERS[suffix](path)


def format_of(path: Path) -> str:
    """Return the usual suffix of a file's format, whatever its own is."""
    with path.open("rb") as file:
        head = file.read(HEAD_SIZE)
    if not head:
        raise InputError("is empty")
    if head.startswith(b"version https://git-lfs"):
        raise InputError("is a Git LFS pointer, not the data: run 'git lfs pull'")
    for signature, suffix in _SIGNATURES.items():
        if head.startswith(signature):
            return suffix
    if path.suffix.lower() not in _READERS:
        raise InputError(f"unknown format {path.suffix!r}; known: {' '.join(CLOUD_SUFFIXES)}")
    return path.suffix.lower()
