"""What 2D scans are compared with: an exhaustive correlation, and KISS-ICP."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from benchmarks.odometry.methods import KISS, run
from fracgm_ros.geometry import Array, transform_points
from fracgm_ros.simulation.lidar import SimulatedScan
from fracgm_ros.solver.motion import planar_poses

# Metres and degrees: the correlation's grid, and the range beyond which it leaves points out.
CELL, ANGLE_STEP, MAX_RANGE = 0.1, 1.5, 20.0


def correlate(source: Array, target: Array) -> Array:
    """Return the ``T_target_source`` at the peak: one FFT of a blurred grid for each angle."""
    source, target = (p[np.linalg.norm(p, axis=1) < MAX_RANGE] for p in (source, target))
    reach = np.linalg.norm(np.vstack([source, target, np.ones(3)]), axis=1).max()
    size = fft.next_fast_len(int(3 * reach / CELL), real=True)

    def grid(points: Array) -> Array:
        cells = np.zeros((size, size), np.float32)
        cells[tuple((np.round(points[:, :2] / CELL).astype(int) % size).T)] = 1
        return cells

    spectrum = fft.rfft2(ndimage.gaussian_filter(grid(target), 1.0, mode="wrap"))
    angles = np.radians(np.arange(0, 360, ANGLE_STEP))
    best, highest = np.eye(4), -np.inf
    for turn in planar_poses(0 * angles, 0 * angles, angles):
        turned = fft.rfft2(grid(transform_points(turn, source)))
        scores = fft.irfft2(spectrum * turned.conj(), (size, size))
        if scores.max() > highest:
            best, highest = turn, scores.max()
            peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
            best[:2, 3] = CELL * ((peak + size // 2) % size - size // 2)
    return best


def kiss_icp(scans: Sequence[Array]) -> Array:
    """Return (N, 4, 4) poses, with a voxel size for indoors."""
    stream = [SimulatedScan(0.1 * i, points, None, np.eye(4)) for i, points in enumerate(scans)]
    return run(KISS, stream, 0.1).poses
