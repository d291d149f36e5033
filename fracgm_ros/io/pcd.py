"""PCL's PCD files: ascii, binary and binary_compressed.

Open3D is not used: it returns an empty or partial cloud for a damaged file.
"""

from __future__ import annotations

import struct
from itertools import accumulate
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io import records

_TYPES = {"f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"}
# Bytes. The largest PCL descriptors take under 8 kB a point.
MAX_POINT_SIZE = 1 << 20


def parse_pcd(content: bytes) -> Array:
    """Return all (N, 3) float64 points of a PCD file, the invalid ones included."""
    with np.errstate(invalid="ignore"):
        return np.column_stack([v.astype(np.float64) for v in _columns(content, True).values()])


def pcd_fields(path: Path) -> dict[str, Array]:
    """Return every field of a PCD file. Of one with a COUNT, the k-th value is "name_k"."""
    return _columns(path.read_bytes(), only_points=False)


def _columns(content: bytes, only_points: bool) -> dict[str, Array]:
    lines, body = records.split_header(content, "DATA")
    header = {words[0].upper(): words[1:] for words in lines}
    names = header.get("FIELDS") or header.get("COLUMNS", [])
    axes = records.xyz_positions(names)
    repeats = _per_field(header, "COUNT", len(names), default="1")
    count, encoding = _point_count(header), " ".join(header["DATA"]).lower()
    is_text = encoding == "ascii"
    sizes = _per_field({} if is_text and only_points else header, "SIZE", len(names), default="4")
    kinds = header.get("TYPE", ["F"] * len(names))
    types = [f"{kind.lower()}{size}" for kind, size in zip(kinds, sizes, strict=False)]
    if len(kinds) != len(names) or any(types[axis] not in _TYPES for axis in axes):
        if not is_text:
            raise InputError(f"TYPE and SIZE in its header name no number types: {types!r:.100}")
        types = ["f8"] * len(names)
    *offsets, point_size = 0, *accumulate(s * r for s, r in zip(sizes, repeats, strict=True))
    if point_size > MAX_POINT_SIZE or any(repeats[axis] == 0 for axis in axes):
        raise InputError(f"COUNT in its header makes no sense: {repeats!r:.100}")

    # Name: the field, and which of its values.
    chosen = {axis: (field, 0) for axis, field in zip("xyz", axes, strict=True)}
    for field, name in () if only_points else enumerate(names):
        if field not in axes and name != "_" and types[field] in _TYPES:
            many = repeats[field] > 1
            chosen.update(
                {f"{name}_{k}" if many else name: (field, k) for k in range(repeats[field])}
            )
    if is_text:
        rows = records.text_lines(body)
        records.check_count(count, len(rows))
        cells = [sum(repeats[:field]) + k for field, k in chosen.values()]
        table = zip(chosen.items(), records.text_columns(rows, sum(repeats), cells).T, strict=True)
        return {
            n: v if n in ("x", "y", "z") else _typed(n, v, types[field])
            for (n, (field, _)), v in table
        }
    if encoding not in ("binary", "binary_compressed"):
        raise InputError(f"DATA must be ascii, binary or binary_compressed, got {encoding!r:.40}")
    is_packed = encoding == "binary_compressed"
    data = (_unpacked if is_packed else _checked)(body, count, point_size)
    columns = {}
    for name, (field, k) in chosen.items():
        start = offsets[field] * (count if is_packed else 1) + k * sizes[field]
        step = sizes[field] * repeats[field] if is_packed else point_size
        columns[name] = np.ndarray(
            (count,), "<" + types[field], data, start if count else 0, (step,)
        )
    return columns


def _typed(name: str, values: Array, kind: str) -> Array:
    """As text, PCL writes a colour as a whole number even where its header says float."""
    is_colour = name in ("rgb", "rgba") and bool(((values >= 1) | (values == 0)).all())
    with np.errstate(invalid="ignore", over="ignore"):
        return values.astype("u4" if is_colour else kind)


def _per_field(header: dict[str, list[str]], key: str, fields: int, default: str) -> list[int]:
    words = header.get(key, [default] * fields)
    if len(words) != fields:
        raise InputError(f"its header has {fields} FIELDS but {len(words)} values of {key}")
    return [records.whole_number(word, key) for word in words]


def _point_count(header: dict[str, list[str]]) -> int:
    given = {
        key: records.whole_number(" ".join(header[key]), key)
        for key in ("POINTS", "WIDTH", "HEIGHT")
        if key in header
    }
    if "POINTS" not in given and "WIDTH" not in given:
        raise InputError("its header has neither POINTS nor WIDTH")
    grid = given.get("WIDTH", 0) * given.get("HEIGHT", 1)
    # Whichever is larger must be there, or the cloud would be partial.
    return max(given.get("POINTS", 0), grid)


def _checked(body: bytes, count: int, point_size: int) -> bytes:
    records.check_count(count, min(count, len(body) // point_size))
    records.check_rest(body[count * point_size :], count, point_size)
    return body


def _unpacked(body: bytes, count: int, point_size: int) -> bytes:
    """The data is two sizes, then LZF of all values of the first field, of the second, ..."""
    packed_size, size = struct.unpack("<II", body[:8]) if len(body) >= 8 else (0, 0)
    records.check_count(count, size // point_size)
    packed = body[8 : 8 + packed_size]
    records.check_count(packed_size, len(packed), "compressed bytes")
    return bytes(_decompress_lzf(packed, size))


def _decompress_lzf(packed: bytes, size: int) -> bytearray:
    """Expand LZF: runs of literal bytes, and references back into the output.

    A control byte LLLDDDDD with L = 0 copies D + 1 literals. Any other repeats L + 2 bytes from
    256 D + (next byte) + 1 back; L = 7 is followed by a byte of further length.
    """
    output, position = bytearray(), 0
    try:
        while position < len(packed) and len(output) <= size:
            length, low_bits = divmod(packed[position], 32)
            position += 1
            if length == 0:
                output += packed[position : position + low_bits + 1]
                position += low_bits + 1
                continue
            if length == 7:
                length += packed[position]
                position += 1
            distance = 256 * low_bits + packed[position] + 1
            position += 1
            length += 2
            start = len(output) - distance
            if start < 0:
                raise IndexError(start)
            piece = output[start : start + length]
            output += piece if distance >= length else (piece * (length // distance + 1))[:length]
    except IndexError:
        output.clear()
    if len(output) != size:
        raise InputError("its compressed data is damaged")
    return output
