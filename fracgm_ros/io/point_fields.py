"""What a cloud file holds besides x, y and z: colour, intensity, normals and the like."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.io.arrays import las_fields, npy_fields
from fracgm_ros.io.bin_files import bin_fields
from fracgm_ros.io.cloud_files import TABLE_SUFFIXES, format_of, is_measured, read_surface
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.pcd import pcd_fields
from fracgm_ros.io.ply import ply_fields
from fracgm_ros.io.point_tables import table_fields

# Name: one value for each point. Colour is red, green and blue, and normals are nx, ny and nz.
Fields = dict[str, Array]
NORMALS = ("nx", "ny", "nz")
_ALIASES = {"r": "red", "g": "green", "b": "blue", **{f"normal{a}": f"n{a}" for a in "xyz"}}


def read_fields(path: Path, bin_layout: str | None = None) -> Fields:
    """Return the other fields of the points that `read_cloud` returns. Raises InputError."""
    points, normals = read_surface(path, bin_layout)
    valid = is_measured(points)
    if normals is not None:
        return dict(zip(NORMALS, normals[valid].T.astype(np.float32), strict=True))
    with errors_about(path):
        suffix = format_of(path)
        if suffix == ".bin":
            found = bin_fields(path, bin_layout)
        else:
            readers = {".pcd": pcd_fields, ".ply": ply_fields, ".npy": npy_fields}
            readers.update(dict.fromkeys(TABLE_SUFFIXES, table_fields))
            readers.update(dict.fromkeys((".las", ".laz"), las_fields))
            found = readers[suffix](path) if suffix in readers else {}
    fields: Fields = {}
    for name, values in found.items():
        plain = re.sub(r"[\W_]", "", name.lower())
        if plain in ("rgb", "rgba") and values.itemsize == 4:
            # PCL packs blue, green, red and alpha into one number.
            channels = np.ascontiguousarray(values).view(np.uint8).reshape(-1, 4).T
            names = ("red", "green", "blue", "alpha")[: len(plain)]
            fields.update(zip(names, channels[[2, 1, 0, 3]], strict=False))
        elif plain not in ("x", "y", "z", ""):
            fields[_ALIASES.get(plain, re.sub(r"\W", "_", name, flags=re.ASCII))] = values
    return {name: values[valid] for name, values in fields.items()}


def turned(fields: Fields, rotation: Array) -> Fields:
    """Return the fields of points that were turned by a 3x3 `rotation`: their normals turn too."""
    if not fields.keys() >= set(NORMALS):
        return fields
    normals = rotation @ np.array([fields[name] for name in NORMALS], np.float64)
    kind = np.result_type(fields["nx"].dtype, np.float32)
    return {**fields, **dict(zip(NORMALS, normals.astype(kind), strict=True))}
