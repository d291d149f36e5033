"""FracGM's iteration for the residual ``r = |b - (M a + t)| / sigma``, compiled.

`rows` is (7, N): the source's x, y, z, the target's x, y, z, and ``1 / sigma^2``. One quantity a
row lets the loops run on vector instructions. The estimate is held as
``b - pivot[3:] = matrix @ (a - pivot[:3]) + offset``. The pivot follows the weighted centroids, so
sums lose no digits far from the origin, wherever the outliers lie.
"""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array
from fracgm_ros.solver.procrustes import fit_rotation

# What an iteration may do with the matrix: any 3x3 (the paper), a rotation, or leave it.
RELAXED, RIGID, FIXED = 0, 1, 2
# Share of its trace added to the scatter's diagonal: keeps the relaxed step defined on a plane.
RIDGE = 1e-12


@helper
def _about_pivot(
    rows: Array, i: int, pivot: Array
) -> tuple[float, float, float, float, float, float]:
    return (
        rows[0, i] - pivot[0],
        rows[1, i] - pivot[1],
        rows[2, i] - pivot[2],
        rows[3, i] - pivot[3],
        rows[4, i] - pivot[4],
        rows[5, i] - pivot[5],
    )


@kernel
def reweigh(
    rows: Array, matrix: Array, offset: Array, pivot: Array, c: float, mu: Array
) -> tuple[float, float]:
    """Update `mu` (N,) at an estimate; return the estimate's cost and the norm of psi.

    With ``h = r^2 + c^2`` the paper sets ``mu = 1 / h`` and ``beta = c^2 r^2 / h = c^2 - c^4 mu``,
    so beta need not be stored. With the mu and beta of the previous estimate, a row's two entries
    of psi are ``(-c^4, 1) (mu h - 1)``.
    """
    m00, m01, m02 = matrix[0, 0], matrix[0, 1], matrix[0, 2]
    m10, m11, m12 = matrix[1, 0], matrix[1, 1], matrix[1, 2]
    m20, m21, m22 = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    tx, ty, tz = offset[0], offset[1], offset[2]
    c2 = c * c
    cost = change = 0.0
    for i in range(len(mu)):
        ax, ay, az, bx, by, bz = _about_pivot(rows, i, pivot)
        dx = m00 * ax + m01 * ay + m02 * az + tx - bx
        dy = m10 * ax + m11 * ay + m12 * az + ty - by
        dz = m20 * ax + m21 * ay + m22 * az + tz - bz
        r2 = (dx * dx + dy * dy + dz * dz) * rows[6, i]
        inverse = 1.0 / (r2 + c2)
        psi = (mu[i] - inverse) * (r2 + c2)  # exactly 0 at a fixed point, unlike mu h - 1
        mu[i] = inverse
        cost += r2 * inverse
        change += psi * psi
    return c2 * cost, math.sqrt((1.0 + (c2 * c2) * (c2 * c2)) * change)


@helper
def _sum_moments(rows: Array, pivot: Array, mu: Array, moments: Array) -> None:
    """Write ``sum w (1, a, b) (1, a)^T`` into `moments` (7, 4), with ``w = mu^2 / sigma^2``.

    The paper's weight is ``mu (c^2 - beta) = c^4 mu^2``; a common factor moves no minimum. Its
    13x13 matrix is the Kronecker product of these sums with a 3x3 identity.
    """
    total = x = y = z = xx = xy = xz = yy = yz = zz = 0.0
    u = ux = uy = uz = v = vx = vy = vz = s = sx = sy = sz = 0.0
    for i in range(len(mu)):
        ax, ay, az, bx, by, bz = _about_pivot(rows, i, pivot)
        w = mu[i] * mu[i] * rows[6, i]
        wx, wy, wz = w * ax, w * ay, w * az
        total, x, y, z = total + w, x + wx, y + wy, z + wz
        xx, xy, xz = xx + wx * ax, xy + wy * ax, xz + wz * ax
        yy, yz, zz = yy + wy * ay, yz + wz * ay, zz + wz * az
        u, ux, uy, uz = u + w * bx, ux + wx * bx, uy + wy * bx, uz + wz * bx
        v, vx, vy, vz = v + w * by, vx + wx * by, vy + wy * by, vz + wz * by
        s, sx, sy, sz = s + w * bz, sx + wx * bz, sy + wy * bz, sz + wz * bz
    moments[0, 0], moments[0, 1], moments[0, 2], moments[0, 3] = total, x, y, z
    moments[1, 0], moments[1, 1], moments[1, 2], moments[1, 3] = x, xx, xy, xz
    moments[2, 0], moments[2, 1], moments[2, 2], moments[2, 3] = y, xy, yy, yz
    moments[3, 0], moments[3, 1], moments[3, 2], moments[3, 3] = z, xz, yz, zz
    moments[4, 0], moments[4, 1], moments[4, 2], moments[4, 3] = u, ux, uy, uz
    moments[5, 0], moments[5, 1], moments[5, 2], moments[5, 3] = v, vx, vy, vz
    moments[6, 0], moments[6, 1], moments[6, 2], moments[6, 3] = s, sx, sy, sz


@helper
def _fit_matrix(scatter: Array, cross: Array, matrix: Array) -> None:
    """Solve ``matrix @ scatter = cross`` by LDL^T; leave `matrix` alone if all points coincide."""
    ridge = RIDGE * (scatter[0, 0] + scatter[1, 1] + scatter[2, 2])
    d0 = scatter[0, 0] + ridge
    l10, l20 = scatter[1, 0] / d0, scatter[2, 0] / d0
    d1 = scatter[1, 1] + ridge - l10 * l10 * d0
    l21 = (scatter[2, 1] - l20 * l10 * d0) / d1
    d2 = scatter[2, 2] + ridge - l20 * l20 * d0 - l21 * l21 * d1
    if d0 > 0.0 and d1 > 0.0 and d2 > 0.0:
        for i in range(3):
            y1 = cross[i, 1] - l10 * cross[i, 0]
            matrix[i, 2] = (cross[i, 2] - l20 * cross[i, 0] - l21 * y1) / d2
            matrix[i, 1] = y1 / d1 - l21 * matrix[i, 2]
            matrix[i, 0] = cross[i, 0] / d0 - l10 * matrix[i, 1] - l20 * matrix[i, 2]


@helper
def _fit_yaw(cross: Array, matrix: Array) -> None:
    """Write the rotation about z that maximises ``trace(R^T cross)``."""
    yaw = math.atan2(cross[1, 0] - cross[0, 1], cross[0, 0] + cross[1, 1])
    matrix[0, 0] = matrix[1, 1] = math.cos(yaw)
    matrix[1, 0], matrix[0, 1], matrix[2, 2] = math.sin(yaw), -math.sin(yaw), 1.0
    matrix[0, 2] = matrix[1, 2] = matrix[2, 0] = matrix[2, 1] = 0.0


@helper
def _fit_scale(scatter: Array, cross: Array, rotation: Array) -> None:
    """Multiply `rotation` by ``trace(R^T cross) / trace(scatter)``, if that is positive."""
    agreement = 0.0
    for k in range(9):
        agreement += rotation[k // 3, k % 3] * cross[k // 3, k % 3]
    scale = agreement / (scatter[0, 0] + scatter[1, 1] + scatter[2, 2])
    for k in range(9):
        rotation[k // 3, k % 3] *= scale if 0 < scale < math.inf else 1.0


@kernel
def minimise(
    rows: Array,
    mu: Array,
    step: int,
    translate: bool,
    free: Array,
    scaled: bool,
    matrix: Array,
    offset: Array,
    pivot: Array,
    scatter: Array,
    cross: Array,
) -> None:
    """Solve the paper's subproblem, ``min sum w |b - (M a + t)|^2``, in place.

    `step` says which matrices are allowed; without `translate`, t stays 0. A rigid step heeds the
    (6,) `free` axes of a motion model, and with `scaled` finds Umeyama's scale. Leaves the weighted
    covariances of a with a in `scatter`, and of b with a in `cross`, both (3, 3).
    """
    moments = np.empty((7, 4))
    _sum_moments(rows, pivot, mu, moments)
    total = moments[0, 0]
    if not total > 0.0:
        return
    mean = np.empty(6)
    for i in range(6):
        mean[i] = moments[i + 1, 0] / total if translate else 0.0
    for i in range(3):
        for j in range(3):
            scatter[i, j] = moments[i + 1, j + 1] / total - mean[i] * mean[j]
            cross[i, j] = moments[i + 4, j + 1] / total - mean[i + 3] * mean[j]
    if step == RELAXED:
        _fit_matrix(scatter, cross, matrix)
    elif step == RIGID:
        if free[3]:
            fit_rotation(cross, matrix)
        else:
            _fit_yaw(cross, matrix)
        if scaled:
            _fit_scale(scatter, cross, matrix)

    # Move the pivot to the centroids; what rounding keeps it from reaching goes into the offset.
    for i in range(6):
        moments[i, 0] = pivot[i]
        pivot[i] += mean[i]
    for i in range(6):
        mean[i] -= pivot[i] - moments[i, 0]
    for i in range(3):
        offset[i] = mean[i + 3]
        for j in range(3):
            offset[i] -= matrix[i, j] * mean[j]
    if step != RELAXED and not free[2]:
        offset[2] = matrix[2, 2] * pivot[2] - pivot[5]
