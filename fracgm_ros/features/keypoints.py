"""Keypoints: the surfels of one level of a cloud, with their descriptors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.neighbours import find_neighbours
from fracgm_ros.cloud.open3d_backend import open3d_fpfh
from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.features.fpfh import describe
from fracgm_ros.geometry import Array

# Cells of a level. About 60 neighbours; a wider histogram crosses the rim of the overlap.
FPFH_RADIUS = 4.5


class Keypoints(NamedTuple):
    """(N, 6) surfels and their (N, 33) descriptors."""

    surfels: Array
    descriptors: Array


def keypoints_of(cloud: Pyramid, level: int, signed: bool) -> Keypoints:
    """Return a level's surfels with the square roots of their FPFH (Hellinger's metric)."""

    def compute() -> Keypoints:
        surfels, radius = cloud.downsampled(level), FPFH_RADIUS * cloud.cell_size(level)
        if cloud.features == "open3d":
            histograms = open3d_fpfh(surfels[:, :3].copy(), surfels[:, 3:].copy(), radius)
        else:
            order, _, starts, partners = find_neighbours(surfels, radius)
            surfels = surfels.take(order, axis=0)
            histograms = describe(surfels, starts, partners, signed)
        return Keypoints(surfels, np.sqrt(histograms))

    return cloud.cached(("keypoints", level, signed), compute)
