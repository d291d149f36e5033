"""SE(2) and SE(3) for many poses at once.

Poses are (N, 3, 3) or (N, 4, 4) matrices. Twists are (N, 3) or (N, 6), translation first.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array

# Radians under which a series replaces a quotient that would lose its digits.
_SMALL_ANGLE = 1e-3


def from_planar(rows: Array) -> Array:
    """Return the (N, 3, 3) poses of rows x, y, angle."""
    poses = np.zeros((len(rows), 3, 3))
    poses[:, 0, 0] = poses[:, 1, 1] = np.cos(rows[:, 2])
    poses[:, 1, 0] = np.sin(rows[:, 2])
    poses[:, 0, 1], poses[:, :2, 2], poses[:, 2, 2] = -poses[:, 1, 0], rows[:, :2], 1.0
    return poses


def to_planar(poses: Array) -> Array:
    """Return the rows x, y, angle of (N, 3, 3) poses."""
    return np.column_stack([poses[:, :2, 2], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])


def inverse(poses: Array) -> Array:
    """Return each pose's inverse."""
    result = poses.copy()
    result[:, :-1, :-1] = poses[:, :-1, :-1].swapaxes(1, 2)
    result[:, :-1, -1] = -np.einsum("nji,nj->ni", poses[:, :-1, :-1], poses[:, :-1, -1])
    return result


def exp(twists: Array) -> Array:
    """Return the pose that each twist reaches in unit time."""
    if twists.shape[1] == 3:
        half = twists[:, 2] / 2
        shift = (twists[:, 0] + 1j * twists[:, 1]) * np.exp(1j * half) * np.sinc(half / np.pi)
        return from_planar(np.column_stack([shift.real, shift.imag, twists[:, 2]]))
    v, w = twists[:, :3], twists[:, 3:]
    angle = np.linalg.norm(w, axis=1, keepdims=True)
    safe = np.maximum(angle, _SMALL_ANGLE)
    first, second = np.sinc(angle / (2 * np.pi)) ** 2 / 2, (safe - np.sin(safe)) / safe**3
    poses = np.tile(np.eye(4), (len(twists), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(w).as_matrix()
    poses[:, :3, 3] = v + first * np.cross(w, v) + second * np.cross(w, np.cross(w, v))
    return poses


def log(poses: Array) -> Array:
    """Return the twist of each pose, with an angle of at most pi."""
    if poses.shape[1] == 3:
        x, y, angle = to_planar(poses).T
        shift = (x + 1j * y) * np.exp(-0.5j * angle) / np.sinc(angle / (2 * np.pi))
        return np.column_stack([shift.real, shift.imag, angle])
    t, w = poses[:, :3, 3], _rotation_vectors(poses[:, :3, :3])
    safe = np.maximum(np.linalg.norm(w, axis=1, keepdims=True), _SMALL_ANGLE)
    second = (1 - safe / 2 / np.tan(safe / 2)) / safe**2
    return np.hstack([t - np.cross(w, t) / 2 + second * np.cross(w, np.cross(w, t)), w])


def adjoint(poses: Array) -> Array:
    """Return the matrices Ad with ``T exp(x) = exp(Ad x) T``."""
    if poses.shape[1] == 3:
        result = poses.copy()
        result[:, 0, 2], result[:, 1, 2] = poses[:, 1, 2], -poses[:, 0, 2]
        return result
    result = np.zeros((len(poses), 6, 6))
    result[:, :3, :3] = result[:, 3:, 3:] = poses[:, :3, :3]
    result[:, :3, 3:] = _cross_matrices(poses[:, :3, 3]) @ poses[:, :3, :3]
    return result


def log_jacobian(twists: Array) -> Array:
    """Return the derivative of ``log(exp(twist) exp(x))`` by x: ``I + ad / 2 + ad^2 / 12``.

    The next term of the series is ``ad^4 / 720``.
    """
    size = twists.shape[1]
    ad = np.zeros((len(twists), size, size))
    if size == 3:
        ad[:, 0, 1], ad[:, 1, 0] = -twists[:, 2], twists[:, 2]
        ad[:, 0, 2], ad[:, 1, 2] = twists[:, 1], -twists[:, 0]
    else:
        ad[:, :3, :3] = ad[:, 3:, 3:] = _cross_matrices(twists[:, 3:])
        ad[:, :3, 3:] = _cross_matrices(twists[:, :3])
    jacobian: Array = np.eye(size) + ad / 2 + ad @ ad / 12
    return jacobian


def _cross_matrices(vectors: Array) -> Array:
    matrices = np.zeros((len(vectors), 3, 3))
    matrices[:, [2, 0, 1], [1, 2, 0]], matrices[:, [1, 2, 0], [2, 0, 1]] = vectors, -vectors
    return matrices


def _rotation_vectors(rotations: Array) -> Array:
    """SciPy's conversion checks every matrix, so it gets only those that turn by over 90°."""
    sines = (rotations[:, [2, 0, 1], [1, 2, 0]] - rotations[:, [1, 2, 0], [2, 0, 1]]) / 2
    cosines = (np.einsum("nii->n", rotations) - 1) / 2
    angles = np.arctan2(np.linalg.norm(sines, axis=1), cosines)
    vectors: Array = sines / np.sinc(angles / np.pi)[:, None]
    if (wide := cosines < 0).any():
        vectors[wide] = Rotation.from_matrix(rotations[wide]).as_rotvec()
    return vectors
