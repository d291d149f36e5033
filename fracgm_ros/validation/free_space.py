"""Free-space violations: surfels that lie in front of what the other cloud's sensor saw."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.range_image import classify_by_range
from fracgm_ros.geometry import Array
from fracgm_ros.icp.pair import CloudPair


def count_violations(pair: CloudPair, poses: Array, stride: int, clearance: float) -> Array:
    """Return (H,) violations under (H, 4, 4) poses: the mean of the sides that have a viewpoint.

    Every `stride`-th surfel is tested, and counts for so many. To violate free space, it must lie
    `clearance` in front of what the other sensor saw.
    """
    sides = (pair.source, pair.target, poses), (pair.target, pair.source, np.linalg.inv(poses))
    counts = [
        classify_by_range(moves, cloud.every(stride), *image, clearance)[:, 0]
        for cloud, other, moves in sides
        if (image := other.range_image()) is not None
    ]
    violations: Array = stride * sum(counts, np.zeros(len(poses))) / max(len(counts), 1)
    return violations
