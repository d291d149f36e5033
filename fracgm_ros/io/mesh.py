"""A polygon mesh, and the points that stand for its surface."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array

# Points spread over a coarse mesh: 0.3 mm apart on a hand-sized part, 0.1 m on 5,000 m² of walls.
SAMPLES = 500_000
# A triangle is large if an edge is longer than the root of the mesh's area over this number:
# about two of the voxels that registration chooses, so that its corners leave holes.
EDGES_ACROSS = 40
# The vertices are too few if large triangles make up more than this share of the area. A scanned
# mesh has some too, where holes were filled.
MAX_LARGE_SHARE = 0.2
# Corners of one concave face. Each sample on it is tested against all of them.
MAX_CONCAVE_CORNERS = 2000
# Steps of the R2 low-discrepancy sequence: the inverse powers of the plastic number.
_R2_STEPS = 1.324717957244746 ** -np.array([1.0, 2.0])


@dataclass(frozen=True)
class Mesh:
    """(N, 3) vertices, and faces: how many corners each has, and all their vertex numbers."""

    vertices: Array
    sizes: Array
    corners: Array

    def __post_init__(self) -> None:
        wrong = np.flatnonzero((self.corners < 0) | (self.corners >= len(self.vertices)))
        if wrong.size:
            face = np.searchsorted(np.cumsum(self.sizes), wrong[0], "right") + 1
            raise InputError(
                f"is truncated or damaged: face {face} has a corner that is none of its "
                f"{len(self.vertices)} vertices"
            )


def sample_surface(mesh: Mesh) -> tuple[Array, Array] | None:
    """Return (M, 3) points spread evenly over the faces, and their normals; the same each time.

    Returns None where the vertices show the surface well enough, or most belong to no face.
    """
    if 2 * np.count_nonzero(np.bincount(mesh.corners)) <= len(mesh.vertices):
        return None
    triangles, faces = _fans(mesh)
    a, b, c = (mesh.vertices[corner] for corner in triangles)
    with np.errstate(invalid="ignore", over="ignore"):
        normals = np.cross(b - a, c - a)
        areas = np.linalg.norm(normals, axis=1) / 2
        longest = np.max([np.linalg.norm(edge, axis=1) for edge in (b - a, c - b, a - c)], axis=0)
    invalid = ~np.isfinite(areas)
    areas[invalid], normals[invalid] = 0.0, 0.0
    is_large = longest > np.sqrt(areas.sum()) / EDGES_ACROSS
    if not areas[is_large].sum() > MAX_LARGE_SHARE * areas.sum():
        return None

    # The fan of a concave face reaches outside it. Triangles that run backwards take that away.
    of_face = np.column_stack([np.bincount(faces, axis) for axis in normals.T])
    is_backward = np.einsum("ni,ni->n", normals, of_face[faces]) < 0
    ends = np.cumsum(np.where(is_backward, 0.0, areas))
    chosen = np.searchsorted(ends, (np.arange(SAMPLES) + 0.5) * (ends[-1] / SAMPLES))
    u, v = np.outer(_R2_STEPS, np.arange(1, SAMPLES + 1))[:, :, None] % 1.0
    u, v = np.where(u + v > 1, [1 - u, 1 - v], [u, v])
    points = a[chosen] + u * (b - a)[chosen] + v * (c - a)[chosen]

    keep, sampled_faces = np.ones(SAMPLES, bool), faces[chosen]
    for face in np.intersect1d(faces[is_backward], sampled_faces):
        if mesh.sizes[face] > MAX_CONCAVE_CORNERS:
            raise InputError(
                f"face {face + 1} is concave and has {mesh.sizes[face]} corners, past the limit "
                f"of {MAX_CONCAVE_CORNERS}; export the model as triangles"
            )
        fan = slice(*np.searchsorted(faces, [face, face + 1]))
        samples = slice(*np.searchsorted(sampled_faces, [face, face + 1]))
        outline = np.vstack([a[fan][:1], b[fan], c[fan][-1:]])
        keep[samples] = _on_face(points[samples], chosen[samples] - fan.start, outline)
    return points[keep], (normals[chosen] / (2 * areas[chosen, None]))[keep]


def _fans(mesh: Mesh) -> tuple[Array, Array]:
    """Return the (3, T) triangles that fan out from each face's first corner, and their faces."""
    counts = np.maximum(mesh.sizes - 2, 0)
    faces = np.repeat(np.arange(len(counts)), counts)
    first = (np.cumsum(mesh.sizes) - mesh.sizes)[faces]
    second = first + 1 + np.arange(len(faces)) - (np.cumsum(counts) - counts)[faces]
    return mesh.corners[np.array([first, second, second + 1])], faces


def _on_face(points: Array, triangles: Array, outline: Array) -> Array:
    """Return which points to keep, of those drawn from the numbered triangles of a face's fan.

    A point is inside if an odd number of triangles cover it. Only the first forward one keeps it.
    """
    spokes, points = outline[1:] - outline[0], points - outline[0]
    normal = np.cross(spokes[:-1], spokes[1:]).sum(axis=0)
    axes = np.roll(np.arange(3), -1 - np.abs(normal).argmax())[:2]
    axes = axes if normal[np.abs(normal).argmax()] > 0 else axes[::-1]
    (x, y), flat = np.ascontiguousarray(points[:, axes].T), spokes[:, axes].tolist()
    inside, first = np.zeros(len(points), bool), np.full(len(points), -1)
    for number in reversed(range(len(flat) - 1)):
        (bx, by), (cx, cy) = flat[number : number + 2]
        if turn := bx * cy - by * cx:
            u, v = (x * cy - y * cx) / turn, (bx * y - by * x) / turn
            covered = (u >= 0) & (v >= 0) & (u + v <= 1)
            inside ^= covered
            if turn > 0:
                first[covered] = number
    keep: Array = inside & (first == triangles)
    return keep
