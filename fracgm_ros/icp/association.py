"""Robust point-to-plane alignment of patches to a surface, and how well they then fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cells import cell_key, find_slot
from fracgm_ros.cloud.surfel_index import Surface
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array

# Patches whose normals differ by more than about 37 degrees are not the same surface.
MIN_COSINE = 0.8
# Share of the information added to every direction, so that a free one stays where it is.
DAMPING = 1e-3
# Rows of `Fit.terms`: the weighted Jacobian, the weighted residual, the moved point, the weight.
JACOBIAN, RESIDUAL, POINT, WEIGHT = slice(0, 6), 6, slice(7, 10), 10


class Fit(NamedTuple):
    """H refined poses and how the samples fit under each.

    A small motion is (v, w): ``p -> p + v + w x (p - pivot)``, in the surface's frame.
    """

    poses: Array  # (H, 4, 4)
    pivots: Array  # (H, 3): the mean of the samples that fit
    information: Array  # (H, 6, 6): sum of weight * J^T J
    fitting: Array  # (H,): sum of the weights
    near: Array  # (H,): samples within the surface's reach, fitting or not
    terms: Array  # (11, M): one column for each sample that counts, under the last pose

    @property
    def rmse(self) -> float:
        """The weighted root mean square residual under the last pose; NaN if nothing fits."""
        weights = self.fitting[-1]
        return math.sqrt(np.square(self.terms[RESIDUAL]).sum() / weights) if weights else math.nan


def refine(
    poses: Array, samples: Array, surface: Surface, scales: Sequence[float], signed: bool
) -> Fit:
    """Take one Gauss-Newton step from each pose for each scale but the last, then measure.

    Args:
        poses: (H, 4, 4) transforms from the samples' frame into the surface's.
        samples: (N, 6) patches.
        scales: lengths; at scale s, a sample r off its plane has weight ``1 / (1 + r^2/s^2)^2``.
        signed: whether the normals of both sides point to where they were seen from.
    """
    count = len(poses)
    shapes = (count, 3), (count, 6, 6), (count,), (count,), (WEIGHT + 1, len(samples))
    fit = Fit(np.array(poses, order="C"), *(np.zeros(shape) for shape in shapes))
    used = _refine(*fit, samples, *surface, np.array(scales, float), signed)
    return fit._replace(terms=fit.terms[:, :used])


@kernel
def _refine(
    poses: Array,
    pivots: Array,
    information: Array,
    fitting: Array,
    near: Array,
    terms: Array,
    samples: Array,
    patches: Array,
    table: Array,
    keys: Array,
    nearest: Array,
    cell_size: float,
    scales: Array,
    signed: bool,
) -> int:
    """Minimise ``sum weight * (n . (T p - q))^2``, n being the mean of both patches' normals.

    With the mean normal, two points of one curved surface have no residual. `terms` has one row
    per quantity, so that the sums over samples vectorise.
    """
    system, per_length, used = np.empty((7, 7)), 1.0 / cell_size, 0
    for h in range(len(poses)):
        T = poses[h]
        for stage in range(len(scales)):
            per_scale, used, found = 1.0 / scales[stage], 0, 0
            total = px = py = pz = 0.0
            for i in range(len(samples)):
                x, y, z = _turn(T, samples[i, 0], samples[i, 1], samples[i, 2])
                x, y, z = x + T[0, 3], y + T[1, 3], z + T[2, 3]
                cell = table[find_slot(table, keys, cell_key(x, y, z, per_length))]
                if cell == 0:
                    continue
                found += 1
                j = nearest[np.uint64(cell - 1)]
                nx, ny, nz = _turn(T, samples[i, 3], samples[i, 4], samples[i, 5])
                cosine = nx * patches[j, 3] + ny * patches[j, 4] + nz * patches[j, 5]
                if (cosine if signed else abs(cosine)) < MIN_COSINE:
                    continue
                side = math.copysign(0.5, cosine)
                nx = side * nx + 0.5 * patches[j, 3]
                ny = side * ny + 0.5 * patches[j, 4]
                nz = side * nz + 0.5 * patches[j, 5]
                gap = nx * (x - patches[j, 0]) + ny * (y - patches[j, 1]) + nz * (z - patches[j, 2])
                root = 1.0 / (1.0 + gap * gap * per_scale * per_scale)
                k, weight = np.uint64(used), root * root
                terms[0, k], terms[1, k], terms[2, k] = root * nx, root * ny, root * nz
                terms[7, k], terms[8, k], terms[9, k] = x, y, z
                terms[RESIDUAL, k], terms[WEIGHT, k] = root * gap, weight
                total, used = total + weight, used + 1
                px, py, pz = px + weight * x, py + weight * y, pz + weight * z
            if used:
                px, py, pz = px / total, py / total, pz / total
            for row in range(used):
                x, y, z = terms[7, row] - px, terms[8, row] - py, terms[9, row] - pz
                nx, ny, nz = terms[0, row], terms[1, row], terms[2, row]
                terms[3, row] = y * nz - z * ny
                terms[4, row] = z * nx - x * nz
                terms[5, row] = x * ny - y * nx
            for a in range(7):
                for b in range(a + 1):
                    product = 0.0
                    for row in range(used):
                        product += terms[a, row] * terms[b, row]
                    system[a, b] = system[b, a] = product
                    if a < 6:
                        information[h, a, b] = information[h, b, a] = product
            pivots[h, 0], pivots[h, 1], pivots[h, 2] = px, py, pz
            fitting[h], near[h] = total, found
            if stage < len(scales) - 1 and used >= 6:
                _step(T, system, pivots[h])
    return used


@helper
def _turn(T: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        T[0, 0] * x + T[0, 1] * y + T[0, 2] * z,
        T[1, 0] * x + T[1, 1] * y + T[1, 2] * z,
        T[2, 0] * x + T[2, 1] * y + T[2, 2] * z,
    )


@helper
def _step(T: Array, system: Array, pivot: Array) -> None:
    """Solve the damped normal equations in `system`, whose last column is J^T r, and move T."""
    for first in range(0, 6, 3):
        trace = system[first, first] + system[first + 1, first + 1] + system[first + 2, first + 2]
        for k in range(first, first + 3):
            system[k, k] += DAMPING * trace + 1e-100
    for i in range(6):
        for k in range(6):
            factor = system[k, i] / system[i, i] if k != i else 0.0
            for column in range(7):
                system[k, column] -= factor * system[i, column]
    for i in range(6):
        system[6, i] = -system[i, 6] / system[i, i]
    # Cayley's map turns the small angles into an exact rotation.
    a, b, c = system[6, 3] / 2, system[6, 4] / 2, system[6, 5] / 2
    factor = 2.0 / (1.0 + a * a + b * b + c * c)
    for i in range(3):
        T[i, 3] -= pivot[i]
    for column in range(4):
        x, y, z = T[0, column], T[1, column], T[2, column]
        u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
        T[0, column] = x + factor * (u + b * w - c * v)
        T[1, column] = y + factor * (v + c * u - a * w)
        T[2, column] = z + factor * (w + a * v - b * u)
    for i in range(3):
        T[i, 3] += pivot[i] + system[6, i]
