"""Stanford PLY files: ascii, and binary in either byte order."""

from __future__ import annotations

import struct
from array import array
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io import records
from fracgm_ros.io.mesh import Mesh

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
_CORNER_LISTS = ("vertex_indices", "vertex_index")
# How many corners each face has, and the vertex numbers of all corners.
_Faces = tuple[Array, Array]
_NO_FACES = np.zeros(0, np.int64), np.zeros(0, np.int64)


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

    @property
    def corner_list(self) -> int | None:
        """Which property lists the corners, if these are faces: by its name, else its type."""
        lists = [k for k, codes in enumerate(self.types) if len(codes) == 2 and self.name == "face"]
        named = [k for k in lists if self.names[k] in _CORNER_LISTS]
        return next(iter(named or [k for k in lists if self.types[k][1] not in "fd"]), None)


def read_ply(path: Path) -> Mesh:
    """Return all (N, 3) float64 vertices of a PLY file, the invalid ones too, and any faces."""
    columns, (sizes, corners) = _columns(path.read_bytes(), only_points=True)
    with np.errstate(invalid="ignore"):
        vertices = np.column_stack([values.astype(np.float64) for values in columns.values()])
        return Mesh(vertices, sizes.astype(np.int64), corners.astype(np.int64))


def ply_fields(path: Path) -> dict[str, Array]:
    """Return every property of a PLY file's vertices that is no list."""
    return _columns(path.read_bytes(), only_points=False)[0]


def _columns(content: bytes, only_points: bool) -> tuple[dict[str, Array], _Faces]:
    lines, body = records.split_header(content, "end_header")
    order, elements = _parse_header(lines)
    vertex = next((element for element in elements if element.name == "vertex"), None)
    if vertex is None:
        raise InputError("its header has no vertex element")
    axes = records.xyz_positions(vertex.names)
    others = [k for k, codes in enumerate(vertex.types) if len(codes) == 1 and k not in axes]
    chosen = axes if only_points else axes + others
    if order:
        table, faces = _binary_body(body, order, elements, vertex)
        columns = [table[f"f{k}"] for k in chosen]
    else:
        table, faces = _text_body(body, elements, vertex, chosen)
        columns = list(table.T)
    with np.errstate(invalid="ignore", over="ignore"):
        return {
            vertex.names[k]: values if k in axes else values.astype(vertex.types[k][0])
            for k, values in zip(chosen, columns, strict=True)
        }, faces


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


def _text_body(
    body: bytes, elements: list[_Element], vertex: _Element, chosen: list[int]
) -> tuple[Array, _Faces]:
    """Return the chosen columns of the vertices, and the faces."""
    lines = records.text_lines(body)
    what = "points" if len(elements) == 1 else "rows of points and faces"
    records.check_count(sum(element.count for element in elements), len(lines), what)
    start, faces = 0, _NO_FACES
    for element in elements:
        rows, start = lines[start : start + element.count], start + element.count
        if element is vertex:
            rows = [_without_list_items(row, vertex) for row in rows] if vertex.has_lists else rows
            vertices = records.text_columns(rows, len(vertex.names), chosen)
        elif element.corner_list is not None:
            faces = _text_faces(rows, element.types[: element.corner_list])
    return vertices, faces


def _text_faces(rows: list[bytes], before: list[list[str]]) -> _Faces:
    """Return the faces of rows in which properties of these types come `before` the corners."""
    sizes, corners = array("q"), array("q")
    for number, row in enumerate(rows, 1):
        cells, position = row.split(), 0
        try:
            for codes in before:
                position += 1 + (int(cells[position]) if len(codes) == 2 else 0)
            sizes.append(int(cells[position]))
            items = cells[position + 1 : position + 1 + sizes[-1]]
            corners.extend(map(int, items))
            is_whole = len(items) == sizes[-1]
        except (ValueError, IndexError, OverflowError):
            is_whole = False
        if not is_whole:
            text = row.decode("latin-1")
            raise InputError(f"is truncated or damaged: face {number} is {text!r:.80}")
    return np.array(sizes), np.array(corners)


def _without_list_items(row: bytes, element: _Element) -> bytes:
    cells = row.split()
    for position, codes in enumerate(element.types[: len(cells)]):
        if len(codes) == 2 and b"".join(cells[position : position + 1]).isdigit():
            del cells[position + 1 : position + 1 + int(cells[position])]
    return b" ".join(cells)


def _binary_body(
    body: bytes, order: str, elements: list[_Element], vertex: _Element
) -> tuple[Array, _Faces]:
    """Return the vertices as records whose fields are f0, f1, ..., and the faces."""
    start, faces = 0, _NO_FACES
    for element in elements:
        layout = np.dtype([("", order + codes[0]) for codes in element.types])
        what = "points" if element is vertex else f"{element.name} rows"
        room = (len(body) - start) // layout.itemsize
        records.check_count(element.count, min(element.count, room), what)
        if element.has_lists and element.count:
            rows = _equal_rows(body, start, order, element)
            table, corners, start = rows or _walk_rows(body, start, order, element, element.count)
            if element.corner_list is not None:
                faces = np.abs(table[f"f{element.corner_list}"]), corners
        else:
            table = np.frombuffer(body, layout, element.count, start)
            start += table.nbytes
        if element is vertex:
            vertices = table
    if elements[-1] is vertex:
        records.check_rest(body[start:], vertex.count, layout.itemsize)
    return vertices, faces


def _equal_rows(
    body: bytes, start: int, order: str, element: _Element
) -> tuple[Array, Array, int] | None:
    """Return what `_walk_rows` does, at once, if all lists are as long as in the first row."""
    first, _, end = _walk_rows(body, start, order, element, 1)
    if (end - start) * element.count > len(body) - start:
        return None
    layout: list[tuple[str, str, tuple[int, ...]]] = []
    for k, codes in enumerate(element.types):
        layout.append((f"f{k}", order + codes[0], ()))
        if len(codes) == 2:
            layout.append((f"items{k}", order + codes[1], (abs(int(first[0][k])),)))
    table = np.frombuffer(body, np.dtype(layout), element.count, start)
    lengths = [table[f"f{k}"] for k, codes in enumerate(element.types) if len(codes) == 2]
    if any((length != length[0]).any() for length in lengths):
        return None
    corners = _NO_FACES[1] if element.corner_list is None else table[f"items{element.corner_list}"]
    return table, corners.ravel(), start + table.nbytes


def _walk_rows(
    body: bytes, position: int, order: str, element: _Element, count: int
) -> tuple[Array, Array, int]:
    """Return rows with each list's length for its value, any corners, and where the rows end."""
    wanted = element.corner_list
    steps = [
        (struct.Struct(order + codes[0]), struct.calcsize(order + "".join(codes[1:])), k == wanted)
        for k, codes in enumerate(element.types)
    ]
    values, corners = np.empty(count * len(steps)), bytearray()
    try:
        for index, (first, item_size, is_corners) in enumerate(steps * count):
            (value,) = first.unpack_from(body, position)
            values[index], items = value, position + first.size
            position = items + (item_size * abs(value) if item_size else 0)
            if is_corners:
                corners += body[items:position]
    except (struct.error, OverflowError):
        position = len(body) + 1
    if position > len(body):
        raise InputError(f"is truncated: it ends within its {element.count} {element.name} rows")
    numbers = np.frombuffer(corners, order + element.types[wanted or 0][-1])
    return values.view([("", np.float64)] * len(steps)), numbers, position
