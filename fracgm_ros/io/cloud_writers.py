"""Writes points to a file of the format that its name asks for."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.outputs import write_whole

Columns = dict[str, Array]

# Up to this coordinate float32, which every tool reads, keeps a quarter of a millimetre in metres.
MAX_FLOAT32_COORDINATE = 4096.0
# Formats that name their columns. Whoever loads one of the others expects three.
_NAMED_COLUMNS = (".ply", ".pcd", ".csv")
_COLOURS = ("red", "green", "blue")
_PLY_TYPES = {"i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort", "i4": "int", "u4": "uint"}


def check_cloud_name(path: Path) -> None:
    """Raise InputError unless `write_cloud` knows the format."""
    if path.suffix.lower() not in _ENCODERS:
        raise InputError(f"{path}: cannot write this format; use one of {' '.join(_ENCODERS)}")


def write_cloud(path: Path, points: Array, fields: Mapping[str, Array] | None = None) -> None:
    """Write the file that `encode_cloud` gives, whole or not at all."""
    write_whole(path, encode_cloud(path, points, fields))


def encode_cloud(path: Path, points: Array, fields: Mapping[str, Array] | None = None) -> bytes:
    """Return a file of (N, 3) points, and any (N,) `fields` of theirs that its format can name.

    The points are float64 where float32 would lose precision, as with UTM.
    """
    check_cloud_name(path)
    columns = dict(zip("xyz", points.T, strict=True))
    if path.suffix.lower() in _NAMED_COLUMNS:
        columns.update(fields or {})
    return _ENCODERS[path.suffix.lower()](columns)


def _records(columns: Columns) -> Array:
    """Return one little-endian record for each point."""
    largest = max(np.abs(columns[axis]).max(initial=0.0) for axis in "xyz")
    kinds = {name: values.dtype.newbyteorder("<") for name, values in columns.items()}
    kinds.update(
        dict.fromkeys("xyz", np.dtype("<f4" if largest <= MAX_FLOAT32_COORDINATE else "<f8"))
    )
    records = np.empty(len(columns["x"]), list(kinds.items()))
    for name, values in columns.items():
        records[name] = values
    return records


def _ply(columns: Columns) -> bytes:
    known = {**_PLY_TYPES, "f4": "float", "f8": "double"}
    records = _records(
        {n: v if v.dtype.str[1:] in known else v.astype(float) for n, v in columns.items()}
    )
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(records)}\n"
    header += "".join(f"property {known[records[n].dtype.str[1:]]} {n}\n" for n in columns)
    return f"{header}end_header\n".encode() + records.tobytes()


def _pcd(columns: Columns) -> bytes:
    """Colours and normals get the names, and the packing, that PCL looks for."""
    columns = {f"normal_{n[1]}" if n in ("nx", "ny", "nz") else n: v for n, v in columns.items()}
    if all(name in columns and columns[name].dtype == np.uint8 for name in _COLOURS):
        channels = [columns.pop(name) for name in reversed(_COLOURS)]
        has_alpha = "alpha" in columns and columns["alpha"].dtype == np.uint8
        packed = np.column_stack(
            [*channels, columns.pop("alpha") if has_alpha else 0 * channels[0]]
        )
        columns["rgba" if has_alpha else "rgb"] = packed.view("<u4" if has_alpha else "<f4")[:, 0]
    records = _records(columns)
    kinds, count = [records[name].dtype for name in columns], len(records)
    header = (
        f"# .PCD v0.7 - Point Cloud Data file format\nVERSION 0.7\nFIELDS {' '.join(columns)}\n"
        f"SIZE {' '.join(str(kind.itemsize) for kind in kinds)}\n"
        f"TYPE {' '.join(kind.kind.upper() for kind in kinds)}\nCOUNT{' 1' * len(kinds)}\n"
        f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    )
    return header.encode() + records.tobytes()


def _npy(columns: Columns) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.column_stack([*columns.values()]))
    return buffer.getvalue()


def _table(columns: Columns, delimiter: str = " ") -> bytes:
    buffer, has_header = io.BytesIO(), delimiter == ","
    header = delimiter.join(columns) if has_header else ""
    styles = ["%.13g"] * 3 + [
        "%.9g" if v.dtype == np.float32 else "%.17g" for v in [*columns.values()][3:]
    ]
    rows = np.column_stack([*columns.values()])
    np.savetxt(
        buffer, rows, styles, delimiter, header=header, comments="" if delimiter == "," else "# "
    )
    return buffer.getvalue()


_ENCODERS: dict[str, Callable[[Columns], bytes]] = {
    ".ply": _ply,
    ".pcd": _pcd,
    ".npy": _npy,
    ".xyz": _table,
    ".txt": _table,
    ".csv": lambda columns: _table(columns, ","),
}
