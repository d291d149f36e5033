"""Stanford PLY files: ascii, and binary in either byte order."""

from __future__ import annotations

import struct
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io import records

_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
# PLY's type names, and the code that both `struct` and NumPy have for each.
_TYPES = {
    name: code
    for code, names in {
        "b": "char int8",
        "B": "uchar uint8",
        "h": "short int16",
        "H": "ushort uint16",
        "i": "int int32",
        "I": "uint uint32",
        "q": "int64",
        "Q": "uint64",
        "f": "float float32",
        "d": "double float64",
    }.items()
    for name in names.split()
}


@dataclass
class _Element:
    """One table of the file. A property has one type, or two for a list: length and items."""

    name: str
    count: int
    names: list[str] = field(default_factory=list)
    types: list[list[str]] = field(default_factory=list)

    @property
    def has_lists(self) -> bool:
        return any(len(codes) == 2 for codes in self.types)


def parse_ply(content: bytes) -> Array:
    """Return all (N, 3) float64 vertices of a PLY file, the invalid ones included."""
    with np.errstate(invalid="ignore"):
        return np.column_stack([v.astype(np.float64) for v in _columns(content, True).values()])


def ply_fields(path: Path) -> dict[str, Array]:
    """Return every property of a PLY file's vertices that is no list."""
    return _columns(path.read_bytes(), only_points=False)


def _columns(content: bytes, only_points: bool) -> dict[str, Array]:
    lines, body = records.split_header(content, "end_header")
    order, elements = _parse_header(lines)
    vertex = next((element for element in elements if element.name == "vertex"), None)
    if vertex is None:
        raise InputError("its header has no vertex element")
    axes = records.xyz_positions(vertex.names)
    others = [k for k, codes in enumerate(vertex.types) if len(codes) == 1 and k not in axes]
    chosen = axes if only_points else axes + others
    read = _binary_vertices(body, order, elements, vertex) if order else None
    columns = (
        _text_vertices(body, elements, vertex, chosen).T
        if read is None
        else [read[f"f{k}"] for k in chosen]
    )
    with np.errstate(invalid="ignore", over="ignore"):
        return {
            vertex.names[k]: values if k in axes else values.astype(vertex.types[k][0])
            for k, values in zip(chosen, columns, strict=True)
        }


def _parse_header(lines: list[list[str]]) -> tuple[str, list[_Element]]:
    order, elements = None, []
    for line in lines:
        match [word.lower() for word in line]:
            case ["format", name, *_] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, count]:
                elements.append(_Element(name, records.whole_number(count, f"the {name} count")))
            case ["property", "list", length, item, name] if (
                elements and item in _TYPES and _TYPES.get(length, "f") not in "fd"
            ):
                elements[-1].names.append(name)
                elements[-1].types.append([_TYPES[length], _TYPES[item]])
            case ["property", kind, name, *_] if elements and kind in _TYPES:
                elements[-1].names.append(name)
                elements[-1].types.append([_TYPES[kind]])
            case ["format" | "element" | "property", *_]:
                raise InputError(f"cannot read the header line {' '.join(line)!r:.80}")
    if order is None:
        raise InputError("its header has no format line")
    return order, [element for element in elements if element.names]


def _text_vertices(
    body: bytes, elements: list[_Element], vertex: _Element, chosen: list[int]
) -> Array:
    lines = records.text_lines(body)
    what = "points" if len(elements) == 1 else "rows of points and faces"
    records.check_count(sum(element.count for element in elements), len(lines), what)
    start = sum(element.count for element in elements[: elements.index(vertex)])
    rows = lines[start : start + vertex.count]
    if vertex.has_lists:
        rows = [_without_list_items(row, vertex) for row in rows]
    return records.text_columns(rows, len(vertex.names), chosen)


def _without_list_items(row: bytes, element: _Element) -> bytes:
    cells = row.split()
    for position, codes in enumerate(element.types[: len(cells)]):
        if len(codes) == 2 and b"".join(cells[position : position + 1]).isdigit():
            del cells[position + 1 : position + 1 + int(cells[position])]
    return b" ".join(cells)


def _binary_vertices(body: bytes, order: str, elements: list[_Element], vertex: _Element) -> Array:
    """Return the vertices as records whose fields are f0, f1, ..."""
    start = 0
    # The faces are walked too: a file that ends among them is truncated.
    for element in elements:
        layout = np.dtype([("", order + codes[0]) for codes in element.types])
        what = "points" if element is vertex else f"{element.name} rows"
        room = (len(body) - start) // layout.itemsize
        records.check_count(element.count, min(element.count, room), what)
        if element.has_lists:
            table, start = _walk_rows(body, start, order, element)
        else:
            table = np.frombuffer(body, layout, element.count, start)
            start += table.nbytes
        if element is vertex:
            vertices = table
    if elements[-1] is vertex:
        records.check_rest(body[start:], vertex.count, layout.itemsize)
    return vertices


def _walk_rows(body: bytes, position: int, order: str, element: _Element) -> tuple[Array, int]:
    """Return rows that hold lists, with each list's length for its value, and where they end."""
    steps = [
        (struct.Struct(order + codes[0]), struct.calcsize(order + "".join(codes[1:])))
        for codes in element.types
    ]
    values = np.empty(element.count * len(steps))
    try:
        for index, (first, item_size) in enumerate(steps * element.count):
            (value,) = first.unpack_from(body, position)
            values[index] = value
            position += first.size + (item_size * abs(value) if item_size else 0)
    except (struct.error, OverflowError):
        position = len(body) + 1
    if position > len(body):
        raise InputError(f"is truncated: it ends within its {element.count} {element.name} rows")
    return values.view([("", np.float64)] * len(steps)), position
