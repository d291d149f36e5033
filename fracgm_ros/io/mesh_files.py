"""STL files, binary and text, and Wavefront OBJ files."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io import records
from fracgm_ros.io.cells import check_last_number
from fracgm_ros.io.files import HEAD_SIZE, decode, marked_encoding
from fracgm_ros.io.mesh import Mesh

# Bytes of a mesh file: 10 million triangles of a binary STL, which take about 3 GB to read.
MAX_FILE_SIZE = 500_000_084
# A binary STL: a title of 80 bytes, the number of facets, and the facets.
_TITLE_SIZE, _HEADER_SIZE = 80, 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_STL_FRAME_WORDS = {"solid", "endsolid", "facet", "endfacet", "outer", "color"}


def read_stl(path: Path) -> Mesh:
    """Return an STL file's triangles. Corners that coincide become one vertex."""
    head, size = _head_and_size(path)
    claimed = int.from_bytes(head[_TITLE_SIZE:_HEADER_SIZE], "little")
    held = (size - _HEADER_SIZE) // _FACET.itemsize
    # A binary file's title may begin with "solid" too, but its count has a zero byte.
    if claimed != held and (marked_encoding(head) or b"\0" not in head):
        corners = _text_corners(decode(path.read_bytes()))
    elif size < _HEADER_SIZE:
        raise InputError(f"is truncated: it has {size} bytes, fewer than an STL header")
    else:
        records.check_count(claimed, min(claimed, held), "triangles")
        content = path.read_bytes()
        rest = content[_HEADER_SIZE + claimed * _FACET.itemsize :].rstrip(b"\0\r\n")
        records.check_count(claimed, claimed + -(-len(rest) // _FACET.itemsize), "triangles")
        corners = np.frombuffer(content, _FACET, claimed, _HEADER_SIZE)["corners"].reshape(-1, 3)
    with np.errstate(invalid="ignore"):
        vertices, numbers = _merged(corners)
        return Mesh(vertices.astype(np.float64), np.full(len(corners) // 3, 3), numbers)


def read_obj(path: Path) -> Mesh:
    """Return an OBJ file's vertices and faces. Materials, textures and lines are ignored."""
    head, _ = _head_and_size(path)
    if b"\0" in head and not marked_encoding(head):
        raise InputError("holds binary data, not the text of a Wavefront OBJ file")
    text = decode(path.read_bytes())
    check_last_number(text[-records.TAIL_SIZE :])
    coordinates, sizes, corners = array("d"), array("q"), array("q")
    for number, keyword, values in _statements(text):
        if keyword == "v":
            coordinates.extend(_vertex(number, values))
        elif keyword == "f":
            corners.extend(_face(number, values, len(coordinates) // 3))
            sizes.append(len(values))
        elif keyword == "surf":
            raise InputError(f"line {number} is a free-form surface; export the model as polygons")
    if not coordinates:
        raise InputError("is no Wavefront OBJ file, or an empty one: no line begins with 'v'")
    return Mesh(np.array(coordinates).reshape(-1, 3), np.array(sizes), np.array(corners))


def _head_and_size(path: Path) -> tuple[bytes, int]:
    size = path.stat().st_size
    if size > MAX_FILE_SIZE:
        raise InputError(
            f"has {size / 1e6:.0f} MB, past the limit of {MAX_FILE_SIZE / 1e6:.0f} MB for a mesh; "
            "export it with fewer triangles, or as a point cloud"
        )
    with path.open("rb") as file:
        return file.read(HEAD_SIZE), size


def _statements(text: str) -> Iterator[tuple[int, str, list[str]]]:
    """Yield each statement's line number, first word and other words. A backslash joins lines."""
    words: list[str] = []
    for number, line in enumerate(re.finditer(r"([^#\n]*).*\n?", text), 1):
        statement = line[1].rstrip()
        words += statement.removesuffix("\\").split()
        # The path of a material file may end in a backslash too.
        if words and not (statement.endswith("\\") and words[0] in ("v", "f")):
            yield number, words[0].lower(), words[1:]
            words = []


def _vertex(number: int, values: list[str]) -> list[float]:
    try:
        # A program that runs in a European locale prints decimal commas.
        x, y, z = (float(value.replace(",", ".")) for value in values[:3])
    except ValueError:
        raise _damaged(number, "a vertex needs three numbers", values) from None
    return [x, y, z]


def _face(number: int, values: list[str], vertices: int) -> array[int]:
    """Return vertex numbers from 0. The file counts from 1, or back from the latest vertex."""
    try:
        given = [int(value.partition("/")[0]) for value in values]
        corners = array("q", [k + vertices if k < 0 else k - 1 for k in given])
    except (ValueError, OverflowError):
        corners = array("q")
    if len(corners) < 3:
        raise _damaged(number, "a face needs three or more vertex numbers", values)
    return corners


def _text_corners(text: str) -> Array:
    """Return the (3 T, 3) corners of a text STL, which may hold several solids."""
    if not re.search(r"^\s*solid", text[:HEAD_SIZE], re.IGNORECASE | re.MULTILINE):
        raise InputError("is no STL file: it is text, but does not begin with 'solid'")
    if not re.search(r"end ?solid(?!.*\n\s*facet)", text[-HEAD_SIZE:], re.IGNORECASE):
        raise InputError("is truncated: it does not end with 'endsolid'")
    coordinates, closed = array("d"), 0
    for number, keyword, values in _statements(text):
        if keyword == "vertex" and len(values) <= 3:
            coordinates.extend(_vertex(number, values))
        elif keyword in ("endloop", "endsolid"):
            if len(coordinates) - closed != (9 if keyword == "endloop" else 0):
                raise InputError(f"is damaged: the facet before line {number} is no triangle")
            closed = len(coordinates)
        elif keyword not in _STL_FRAME_WORDS and (keyword, values[:1]) != ("end", ["solid"]):
            raise _damaged(number, "expected a statement of STL", [keyword, *values])
    return np.array(coordinates[:closed]).reshape(-1, 3)


def _damaged(number: int, rule: str, words: list[str]) -> InputError:
    return InputError(
        f"is truncated or damaged: line {number}: {rule}, got {' '.join(words)!r:.80}"
    )


def _merged(corners: Array) -> tuple[Array, Array]:
    """Return the distinct rows in the order of their first use, and each row's number there."""
    rows = np.ascontiguousarray(corners + 0.0)  # Adding zero turns -0 into 0.
    keys = rows.view(f"V{3 * rows.itemsize}").ravel()
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return rows[np.sort(first)], np.argsort(np.argsort(first))[numbers]
