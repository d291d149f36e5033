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
_IDENTITY = np.eye(4)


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


def as_covariance(value: ArrayLike, name: str) -> Array:
    """Return a pose's 6x6 covariance as a new, exactly symmetric array."""
    matrix = as_numbers(value, name).astype(np.float64)
    if matrix.shape != (6, 6):
        raise ValueError(f"{name} must be a 6x6 matrix, got shape {matrix.shape}")
    symmetric: Array = (matrix + matrix.T) / 2
    slack = RIGID_TOLERANCE * np.abs(matrix).max()
    is_symmetric = np.isfinite(matrix).all() and np.abs(matrix - symmetric).max() <= slack
    if not (is_symmetric and np.linalg.eigvalsh(symmetric)[0] >= -1e-6 * slack):
        raise ValueError(
            f"{name} must be symmetric and positive semidefinite, got {matrix.tolist()}"
        )
    return symmetric


def rigid(rotation: ArrayLike | None = None, translation: ArrayLike = 0.0) -> Array:
    """Return the 4x4 transform ``p -> rotation @ p + translation``."""
    transform = _IDENTITY.copy()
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
    x, y, z = np.asarray(vector).tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def mean_rotation(rotvec: Array) -> Array:
    """Return the mean of the rotation matrices along a (3,) rotation vector: the left Jacobian."""
    x, y, z = rotvec.tolist()
    _, b, c = _rodrigues(math.hypot(x, y, z))
    return np.array(_quadratic(x, y, z, b, c))


def exp(twist: Array) -> Array:
    """Return the 4x4 ``T_before_after`` of one unit of time at a (6,) twist: linear, angular."""
    # In scalars: a tracking step needs dozens, and each of NumPy's calls costs a microsecond.
    u, v, w, x, y, z = twist.tolist()
    a, b, c = _rodrigues(math.hypot(x, y, z))
    rows = zip(_quadratic(x, y, z, a, b), _quadratic(x, y, z, b, c), strict=True)
    return np.array([*((*r, m[0] * u + m[1] * v + m[2] * w) for r, m in rows), (0, 0, 0, 1.0)])


def log(T_before_after: Array) -> Array:
    """Return the twist whose `exp` is this transform."""
    (xx, xy, xz, u), (yx, yy, yz, v), (zx, zy, zz, w) = T_before_after[:3].tolist()
    # Each row is the quaternion times four times one of its entries; take the best conditioned.
    rows = (
        (1 + xx + yy + zz, zy - yz, xz - zx, yx - xy),
        (zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx),
        (xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy),
        (yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz),
    )
    real, x, y, z = rows[max(range(4), key=lambda k: rows[k][k])]
    length = math.hypot(x, y, z)
    angle = 2 * math.atan2(length, abs(real))
    scale = math.copysign(angle / length, real) if length else 0.0
    x, y, z = scale * x, scale * y, scale * z
    c = (1 - angle / 2 / math.tan(angle / 2)) / angle**2 if angle > 1e-4 else 1 / 12
    linear = (m[0] * u + m[1] * v + m[2] * w for m in _quadratic(x, y, z, -0.5, c))
    return np.array([*linear, x, y, z])


def _rodrigues(angle: float) -> tuple[float, float, float]:
    """Return ``sin(a) / a``, ``(1 - cos(a)) / a^2`` and ``(a - sin(a)) / a^3``."""
    if angle < 1e-4:
        return 1 - angle**2 / 6, 0.5, 1 / 6
    sine = math.sin(angle)
    return sine / angle, 2 * (math.sin(angle / 2) / angle) ** 2, (angle - sine) / angle**3


def _quadratic(x: float, y: float, z: float, a: float, b: float) -> list[tuple[float, ...]]:
    """Return the rows of ``I + a K + b K^2``, where K is the `skew` of (x, y, z)."""
    return [
        (1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y),
        (b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x),
        (b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)),
    ]


def adjoint(T_a_b: Array) -> Array:
    """Return the 6x6 matrix that takes a twist, or a small motion, from frame b into frame a."""
    matrix = np.zeros((6, 6))
    matrix[:3, :3] = matrix[3:, 3:] = T_a_b[:3, :3]
    matrix[:3, 3:] = skew(T_a_b[:3, 3]) @ T_a_b[:3, :3]
    return matrix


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
