"""Rigid transforms, and the checks on arguments that hold points or transforms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

# Largest entry of |R^T R - I| that still counts as a rotation. Matrices printed with four
# decimals, and 3DMatch's ground truth, are up to about 1e-3 off.
RIGID_TOLERANCE = 5e-3
# Most points in one cloud: a city-sized map, and 480 MB as float64.
MAX_POINTS = 20_000_000


def as_numbers(value: ArrayLike, name: str) -> Array:
    """Return `value` as a real array, without a copy where it is one already."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, got {value!r:.80}") from error
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}")
    return array


def as_points(value: ArrayLike, name: str) -> Array:
    """Return (N, 3) C-contiguous float64 points; (N, 2) ones get z = 0.

    It may be the caller's memory: never write.
    """
    array = as_numbers(value, name)
    if array.shape == (0,):
        array = array.reshape(0, 3)
    if array.ndim == 2 and array.shape[1] == 2:
        array = np.column_stack([array, np.zeros(len(array))])
    if array.ndim != 2 or array.shape[1] != 3:
        raise ValueError(f"{name} must have shape (N, 3) or (N, 2), got {array.shape}")
    # Numba compiles a second copy of a kernel for read-only arrays, hence "W".
    with np.errstate(invalid="ignore"):
        return np.require(array, np.float64, ["C", "A", "W", "E"])


def as_point(value: ArrayLike, name: str) -> Array:
    """Return one finite point as a new (3,) float64 array."""
    point = as_numbers(value, name).astype(np.float64)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise ValueError(f"{name} must be three finite numbers, got {value!r:.80}")
    return point


def as_transform(value: ArrayLike, name: str) -> Array:
    """Return a 4x4 rigid transform as a new, exactly orthonormal array."""
    matrix = as_numbers(value, name).astype(np.float64)
    if matrix.shape != (4, 4):
        raise ValueError(f"{name} must be a 4x4 rigid transform, got shape {matrix.shape}")
    rotation = matrix[:3, :3]
    if not (
        np.isfinite(matrix).all()
        and np.abs(matrix[3] - (0, 0, 0, 1)).max() <= RIGID_TOLERANCE
        and np.abs(rotation.T @ rotation - np.eye(3)).max() <= RIGID_TOLERANCE
        and np.linalg.det(rotation) > 0
    ):
        raise ValueError(f"{name} must be a rigid transform, got {matrix.tolist()}")
    return rigid(nearest_rotation(rotation), matrix[:3, 3])


def as_rotation(value: ArrayLike, name: str) -> Array:
    """Return a 3x3 rotation as a new, exactly orthonormal array."""
    matrix = as_numbers(value, name)
    if matrix.shape != (3, 3):
        raise ValueError(f"{name} must be a 3x3 rotation, got shape {matrix.shape}")
    return as_transform(rigid(matrix), name)[:3, :3]


def rigid(rotation: ArrayLike | None = None, translation: ArrayLike = 0.0) -> Array:
    """Return the 4x4 transform ``p -> rotation @ p + translation``."""
    transform = np.eye(4)
    if rotation is not None:
        transform[:3, :3] = rotation
    transform[:3, 3] = translation
    return transform


def invert(T_a_b: Array) -> Array:
    """Return ``T_b_a``."""
    rotation = T_a_b[:3, :3].T
    return rigid(rotation, -rotation @ T_a_b[:3, 3])


def transform_points(T_a_b: Array, points_b: Array) -> Array:
    """Return the (N, 3) points in frame a."""
    # Not a matrix product: BLAS would wake its own threads, which then spin on our cores.
    moved: Array = np.einsum("ij,nj->ni", T_a_b[:3, :3], points_b) + T_a_b[:3, 3]
    return moved


def nearest_rotation(matrix: Array) -> Array:
    """Return the rotation nearest to a 3x3 matrix in the Frobenius norm; never a reflection."""
    u, _, vt = np.linalg.svd(matrix)
    if np.linalg.det(u @ vt) < 0:
        u[:, 2] = -u[:, 2]
    rotation: Array = u @ vt
    return rotation


def skew(vector: Array) -> Array:
    """Return the 3x3 matrix of ``p -> vector x p``."""
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def mean_rotation(rotvec: Array) -> Array:
    """Return the mean of the rotation matrices along a (3,) rotation vector: the left Jacobian."""
    angle = max(math.hypot(*rotvec), 1e-6)
    axis = skew(rotvec / angle)
    versine = 2 * math.sin(angle / 2) ** 2
    mean: Array = np.eye(3) + versine / angle * axis + (1 - math.sin(angle) / angle) * axis @ axis
    return mean


def exp(twist: Array) -> Array:
    """Return the 4x4 ``T_before_after`` of one unit of time at a (6,) twist: linear, angular."""
    mean = mean_rotation(twist[3:])
    return rigid(np.eye(3) + skew(twist[3:]) @ mean, mean @ twist[:3])


def log(T_before_after: Array) -> Array:
    """Return the twist whose `exp` is this transform."""
    # SciPy's Rotation would take a twentieth of a step. The axis is what the rotation keeps.
    rotation = T_before_after[:3, :3]
    axis = np.linalg.svd(rotation - np.eye(3))[2][2]
    rotvec = axis * math.atan2(np.vdot(skew(axis), rotation), np.trace(rotation) - 1)
    return np.concatenate([np.linalg.solve(mean_rotation(rotvec), T_before_after[:3, 3]), rotvec])


def rotated(covariance: Array, T_new_old: Array) -> Array:
    """Return a pose's 6x6 covariance in the axes of a new parent frame."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = T_new_old[:3, :3]
    turned: Array = both @ covariance @ both.T
    return turned


def pose_error(estimate: Array, truth: Array) -> tuple[float, float]:
    """Return the angle (degrees) and the distance between two 4x4 transforms."""
    difference = truth[:3, :3].T @ estimate[:3, :3]
    sine = float(np.linalg.norm(difference - difference.T)) / math.sqrt(8)
    angle = math.atan2(sine, (float(np.trace(difference)) - 1) / 2)
    return math.degrees(angle), float(np.linalg.norm(estimate[:3, 3] - truth[:3, 3]))
