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
from fracgm_ros.io.mesh import Mesh, sample_surface
from fracgm_ros.io.mesh_files import read_obj, read_stl
from fracgm_ros.io.pcd import parse_pcd
from fracgm_ros.io.ply import read_ply
from fracgm_ros.io.point_tables import read_point_table

TABLE_SUFFIXES = (".xyz", ".xyzn", ".xyzrgb", ".pts", ".csv", ".tsv", ".txt", ".asc")
_MESH_READERS = {".stl": read_stl, ".obj": read_obj}
_READERS: dict[str, Callable[[Path], Array | Mesh]] = {
    ".pcd": lambda path: parse_pcd(path.read_bytes()),
    ".ply": read_ply,
    ".bin": read_bin,
    ".npy": read_npy,
    ".las": read_las,
    ".laz": read_las,
    **dict.fromkeys(TABLE_SUFFIXES, read_point_table),
    **_MESH_READERS,
}
# What counts as a scan or a tile in a folder. A model that lies beside them does not.
CLOUD_SUFFIXES = tuple(suffix for suffix in _READERS if suffix not in _MESH_READERS)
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

    A mesh (STL, OBJ, or PLY with faces) gives its vertices if they are dense, as a scanned one's
    are, and otherwise points spread evenly over its faces.

    Raises:
        InputError: a ValueError that names the file and the cause, if the file is missing,
            truncated, ambiguous or without a valid point.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, got {path!r:.80}")
    file = Path(path)
    points, _ = read_surface(file, bin_layout)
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
        content = _read(path, bin_layout)
    return content.vertices if isinstance(content, Mesh) else content


def read_surface(path: Path, bin_layout: str | None = None) -> tuple[Array, Array | None]:
    """Return a file's rows and None; for a coarse mesh, (N, 3) samples and their normals."""
    with errors_about(path):
        content = _read(path, bin_layout)
        if isinstance(content, Mesh):
            return sample_surface(content) or (content.vertices, None)
    return content, None


def _read(path: Path, bin_layout: str | None) -> Array | Mesh:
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
        raise InputError(f"unknown format {path.suffix!r}; known: {' '.join(_READERS)}")
    return path.suffix.lower()
