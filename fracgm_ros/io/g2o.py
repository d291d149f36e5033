"""Pose graphs in g2o's text format, in 2D or 3D, plain or gzipped."""

from __future__ import annotations

import gzip
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import decode, errors_about, one_line
from fracgm_ros.io.outputs import write_whole

# For 3 and 6 degrees of freedom: the tags of a vertex and an edge, and the numbers of a pose.
_FORMS = {3: ("VERTEX_SE2", "EDGE_SE2", 3), 6: ("VERTEX_SE3:QUAT", "EDGE_SE3:QUAT", 7)}
# g2o's error of a rotation is the vector part of its quaternion, which is half the angle.
_HALF_ANGLES = np.array([1, 1, 1, 0.5, 0.5, 0.5])
# How far the length of a rounded quaternion may be from 1.
_UNIT_TOLERANCE = 1e-2


class PoseGraph(NamedTuple):
    """A graph in the form that `solve_pose_graph` takes."""

    edges: Array  # (E, 2): i, j
    measurements: Array  # (E, 3) or (E, 4, 4): the pose of j in i
    information: Array  # (E, 3, 3) or (E, 6, 6): translation, then rotation in radians
    poses: Array | None = None  # (N, 3) or (N, 4, 4)


def write_g2o(path: Path, graph: PoseGraph) -> None:
    """Write a graph, whole or not at all. Raises InputError."""
    content = encode_g2o(graph)
    write_whole(path, gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)


def encode_g2o(graph: PoseGraph) -> bytes:
    """Return a graph's text."""
    size = graph.information.shape[1]
    vertex, edge, _ = _FORMS[size]
    scale = _HALF_ANGLES if size == 6 else np.ones(3)
    upper = (graph.information / np.outer(scale, scale))[(slice(None), *np.triu_indices(size))]
    poses = [] if graph.poses is None else _as_rows(graph.poses).tolist()
    values = np.hstack([_as_rows(graph.measurements), upper]).tolist()
    rows = [[vertex, number, *pose] for number, pose in enumerate(poses)]
    rows += [[edge, *ends, *row] for ends, row in zip(graph.edges.tolist(), values, strict=True)]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def read_g2o(path: Path, *, half_angles: bool = True) -> PoseGraph:
    """Return a file's graph, with its poses numbered from 0 in the order of their ids.

    Its `poses` are None unless each has a vertex. Without `half_angles`, the information of a 3D
    rotation is taken to be in radians, as some programs write it. Raises InputError.
    """
    with errors_about(path):
        lines = [line.partition("#")[0].split() for line in _text(path).split("\n")]
        size = 6 if any(words[:1] == [_FORMS[6][1]] for words in lines) else 3
        vertex, edge, width = _FORMS[size]
        for number, words in enumerate(lines, 1):
            if words and words[0] not in (vertex, edge, "FIX"):
                raise InputError(f"line {number} is {words[0]!r:.40}, not {vertex} or {edge}")
        ends, values = _records(lines, edge, 2, width + size * (size + 1) // 2)
        if not len(ends):
            raise InputError("holds no edges")
        named, guesses = _records(lines, vertex, 1, width)
        ids = np.union1d(ends, named)
        has_poses = np.array_equal(np.sort(named[:, 0]), ids)
        poses = _as_poses(guesses[np.argsort(named[:, 0])]) if has_poses else None
        measurements = _as_poses(values[:, :width])
    information, (rows, columns) = np.empty((len(ends), size, size)), np.triu_indices(size)
    information[:, rows, columns] = information[:, columns, rows] = values[:, width:]
    if size == 6 and half_angles:
        information *= np.outer(_HALF_ANGLES, _HALF_ANGLES)
    return PoseGraph(np.searchsorted(ids, ends), measurements, information, poses)


def _text(path: Path) -> str:
    content = path.read_bytes()
    try:
        return decode(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"is truncated or damaged: {one_line(error)}") from error


def _records(lines: list[list[str]], tag: str, ids: int, numbers: int) -> tuple[Array, Array]:
    """Return the ids and the numbers of the lines that begin with `tag`."""
    chosen = [(number, words[1:]) for number, words in enumerate(lines, 1) if words[:1] == [tag]]
    names, values = np.empty((len(chosen), ids), np.int64), np.empty((len(chosen), numbers))
    for row, (number, words) in enumerate(chosen):
        try:
            names[row] = [int(word) for word in words[:ids]]
            values[row] = [float(word.replace(",", ".")) for word in words[ids:]]
            is_whole = len(words) == ids + numbers and np.isfinite(values[row]).all()
        except (ValueError, OverflowError):
            is_whole = False
        if not is_whole:
            raise InputError(
                f"is truncated or damaged: line {number}: {tag} needs {ids + numbers} finite "
                f"numbers, got {' '.join(words)!r:.80}"
            )
    return names, values


def _as_rows(poses: Array) -> Array:
    if poses.ndim == 2:
        return poses
    if not len(poses):
        return np.empty((0, 7))
    return np.hstack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()])


def _as_poses(rows: Array) -> Array:
    if rows.shape[1] == 3:
        return rows
    wrong = rows[np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) > _UNIT_TOLERANCE, 3:]
    if len(wrong):
        raise InputError(f"has a quaternion that is not of unit length: {wrong[0].tolist()}")
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(rows[:, 3:]).as_matrix(), rows[:, :3]
    return poses
