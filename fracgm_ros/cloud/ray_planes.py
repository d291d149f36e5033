"""Planes that a scan's own rays prove.

Any two lines span a plane, so two rings of a lidar on different surfaces make a false one. It moves
with the sensor, and so suggests that the sensor stands still. Three rings prove a plane. They may
lie metres apart, but they are neighbours in direction. So each plane is fitted to 3 x 3 rays, and
counts only if it is as thin as the sensor's noise. The sensor must be at the origin; no ring
numbers and no model of it are needed.
"""

from __future__ import annotations

import math

import numpy as np

from fracgm_ros.cloud.cleaning import SIZE_SAMPLE, even_sample
from fracgm_ros.cloud.normals import MIN_WIDTH, thinnest_axis
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.compute.threads import run_ranges
from fracgm_ros.geometry import Array

# Columns of a plane: its unit normal, which faces the sensor; the variance across it (length^2);
# that of the normal's angle (rad^2); and 1 if it is proven.
NORMAL, THICKNESS, TILT, IS_PROVEN, COLUMNS = 0, 3, 4, 5, 6
# Radians: the pixel in which the field of view is measured. No lidar's rings are farther apart.
COARSE_PIXEL = 0.07
# Pixels of the image of directions for each ray, so that few rays share one.
PIXELS_PER_RAY = 1.5
# Pixels: how far from a ray its neighbour may be. The rings of a 16-beam lidar are 4 apart.
LONGEST_WALK = 24
# Voxels between neighbouring rays at least, so that noise does not tilt a dense scan's planes.
FOOTPRINT = 0.5
# The share of a scan's patches that is taken to lie on planes. The thickest gives the range noise.
PLANAR_SHARE = 0.3
# The most times that noise's variance that a plane may have along its rays.
NOISE_FACTOR = 8.0
# Radians: the largest standard deviation of a proven normal.
MOST_TILT = 0.15
# The least sine of the angle between a plane and its rays. One ring spans a plane that holds its
# rays, whatever it lies on.
MIN_INCIDENCE = 0.04


def prove_planes(points: Array, means: Array, voxel_size: float, threads: int) -> Array:
    """Return (M, 6) planes at (M, 3+) voxel `means` of (N, 3+) `points`; zeros where none is."""
    sample = even_sample(points, SIZE_SAMPLE)[:, :3]
    rays = sample / np.linalg.norm(sample, axis=1, keepdims=True)
    # The first axis is a lidar's spin axis or a camera's vertical, and the last one looks ahead.
    axes = np.linalg.eigh(rays.T @ rays)[1].T.copy()
    axes[2] *= math.copysign(1.0, rays.sum(axis=0) @ axes[2])
    image, pixels, frame = _draw(points, axes)
    planes, noises = np.zeros((len(means), COLUMNS)), np.full(len(means), np.inf)

    def fit(start: int, stop: int) -> None:
        part = means[start:stop], planes[start:stop], noises[start:stop]
        _fit_patches(points, image, pixels, axes, frame, voxel_size, *part)

    run_ranges(fit, len(means), threads)
    rank = int(PLANAR_SHARE * np.isfinite(noises).sum())
    noise = np.partition(noises, rank)[rank]
    if not np.isfinite(noise):
        return planes
    # Nine points can be thin by chance, which makes their normal no better. And the thinnest of
    # three patches shows about a third of the true variance.
    planes[:, TILT] *= np.maximum(3 * noise / noises, 1.0)
    planes[(noises > NOISE_FACTOR * noise) | (planes[:, TILT] > MOST_TILT**2)] = 0.0
    return planes


@helper
def angle_of(y: float, x: float) -> float:
    """Return atan2(y, x) to within 0.004 rad. It is smooth and rises, which is all that counts."""
    ratio = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + 1e-300)
    angle = ratio * (math.pi / 4 + 0.273 * (1.0 - ratio))
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    return math.copysign(math.pi - angle if x < 0 else angle, y)


@helper
def _direction(x: float, y: float, z: float, axes: Array) -> tuple[float, float]:
    """Return a point's elevation and azimuth."""
    up = axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * z
    left = axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * z
    ahead = axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z
    return angle_of(up, math.sqrt(left * left + ahead * ahead)), angle_of(left, ahead)


@kernel
def _draw(points: Array, axes: Array) -> tuple[Array, Array, Array]:
    """Return an image of the points' numbers, or -1; each point's row and column; and the image's
    least elevation, least azimuth, and pixels per radian. An empty margin surrounds it."""
    angles, side = np.empty((2, len(points))), int(2 * math.pi / COARSE_PIXEL) + 1
    for i in range(len(points)):
        angles[0, i], angles[1, i] = _direction(points[i, 0], points[i, 1], points[i, 2], axes)
    is_seen, seen = np.zeros((side, side), np.bool_), 0
    bottom = right = math.pi
    top = left = -math.pi
    for i in range(len(points)):
        up, around = angles[0, i], angles[1, i]
        bottom, top, right, left = (
            min(bottom, up),
            max(top, up),
            min(right, around),
            max(left, around),
        )
        row, column = int((up + math.pi) / COARSE_PIXEL), int((around + math.pi) / COARSE_PIXEL)
        seen += not is_seen[row, column]
        is_seen[row, column] = True
    # A few far-flung directions must not make the image huge.
    view = max(seen * COARSE_PIXEL**2, (top - bottom) * (left - right) / LONGEST_WALK)
    zoom = math.sqrt(PIXELS_PER_RAY * len(points) / view)
    bottom, right = bottom - 2 / zoom, right - 2 / zoom
    image = np.full((int((top - bottom) * zoom) + 3, int((left - right) * zoom) + 3), -1, np.int32)
    pixels, frame = np.empty((len(points), 2), np.int32), np.empty(3)
    for i in range(len(points)):
        row, column = int((angles[0, i] - bottom) * zoom), int((angles[1, i] - right) * zoom)
        image[row, column], pixels[i, 0], pixels[i, 1] = i, row, column
    frame[0], frame[1], frame[2] = bottom, right, zoom
    return image, pixels, frame


@helper
def _next_ray(image: Array, row: int, column: int, up: int, left: int, least: int) -> int:
    """Return the first ray at `least` so many pixels along a column or a row, or -1."""
    for k in range(least, least + LONGEST_WALK):
        i, j = row + k * up, column + k * left
        if not (0 < i < image.shape[0] - 1 and 0 < j < image.shape[1] - 1):
            break
        ray = image[np.uint64(i), np.uint64(j)]
        if ray < 0:
            ray = image[np.uint64(i + left), np.uint64(j + up)]
        if ray < 0:
            ray = image[np.uint64(i - left), np.uint64(j - up)]
        if ray >= 0:
            return int(ray)
    return -1


@kernel
def _fit_patches(
    points: Array,
    image: Array,
    pixels: Array,
    axes: Array,
    frame: Array,
    voxel_size: float,
    means: Array,
    planes: Array,
    noises: Array,
) -> None:
    """Give each mean the thinnest of the three patches of 3 x 3 rays that hold it in their middle
    column, and in `noises` that patch's variance along the rays."""
    middles, sums = np.empty(5, np.int64), np.empty((5, 9))
    for n in range(len(means)):
        mx, my, mz = means[n, 0], means[n, 1], means[n, 2]
        elevation, azimuth = _direction(mx, my, mz, axes)
        row, column = int((elevation - frame[0]) * frame[2]), int((azimuth - frame[1]) * frame[2])
        distance = math.sqrt(mx * mx + my * my + mz * mz) + 1e-300
        apart = min(FOOTPRINT * voxel_size / distance, 1.0) * frame[2]
        # One pixel up may still be on the same ring. Toward the poles, columns draw together.
        least = max(int(apart + 0.5), 2)
        least_across = max(int(apart / (math.cos(elevation) + 1e-6) + 0.5), 1)
        # A mean may lie between two rings, or beside what hides the rest of its voxel.
        middles[:], nearest = -1, math.inf
        for up in (1, -1):
            ray = _next_ray(image, row, column, up, 0, 0)
            gap = (
                (points[ray, 0] - mx) ** 2 + (points[ray, 1] - my) ** 2 + (points[ray, 2] - mz) ** 2
            )
            if ray >= 0 and gap < nearest:
                middles[2], nearest = ray, gap
        for line, up in ((3, 1), (4, 1), (1, -1), (0, -1)):
            ray = middles[line - up]
            if ray >= 0:
                middles[line] = _next_ray(image, pixels[ray, 0], pixels[ray, 1], up, 0, least)
        for line in range(5):
            sx = sy = sz = xx = yy = zz = xy = xz = yz = 0.0
            middle = middles[line]
            for left in (0, 1, -1):
                ray = middle
                if left and middle >= 0:
                    ray = _next_ray(
                        image, pixels[middle, 0], pixels[middle, 1], 0, left, least_across
                    )
                if ray < 0:
                    middles[line] = -1
                    break
                x, y, z = points[ray, 0] - mx, points[ray, 1] - my, points[ray, 2] - mz
                sx, sy, sz, xx, yy, zz = sx + x, sy + y, sz + z, xx + x * x, yy + y * y, zz + z * z
                xy, xz, yz = xy + x * y, xz + x * z, yz + y * z
            for k, total in enumerate((sx, sy, sz, xx, yy, zz, xy, xz, yz)):
                sums[line, k] = total / 9
        for top in range(3):
            if min(middles[top], middles[top + 1], middles[top + 2]) < 0:
                continue
            for k in range(9):
                sums[top, k] += sums[top + 1, k] + sums[top + 2, k]
            x, y, z = sums[top, 0], sums[top, 1], sums[top, 2]
            xx, yy, zz = sums[top, 3] - x * x, sums[top, 4] - y * y, sums[top, 5] - z * z
            xy, xz, yz = sums[top, 6] - x * y, sums[top, 7] - x * z, sums[top, 8] - y * z
            thickness, a, b, c = thinnest_axis(xx, yy, zz, xy, xz, yz, MIN_WIDTH**3)
            if abs(a * x + b * y + c * z) > voxel_size / 2:
                continue
            x, y, z = x + mx, y + my, z + mz
            cosine = (a * x + b * y + c * z) / math.sqrt(x * x + y * y + z * z)
            # Nine points, less the plane's three unknowns. A grazing ray's own width adds noise.
            thickness = max(thickness, 1e-12 * voxel_size**2) * 9 / 6
            noise = thickness / max(cosine**2, 0.01)
            if abs(cosine) < MIN_INCIDENCE or not noise < noises[n]:
                continue
            minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
            width = minors / (xx + yy + zz)  # about the middle variance
            is_flat = thickness < voxel_size**2 / 12  # as if the voxel were filled
            side, noises[n] = -math.copysign(is_flat, cosine), noise
            planes[n, 0], planes[n, 1], planes[n, 2] = side * a, side * b, side * c
            planes[n, THICKNESS], planes[n, TILT] = (
                is_flat * thickness,
                is_flat * thickness / width / 9,
            )
            planes[n, IS_PROVEN] = is_flat
