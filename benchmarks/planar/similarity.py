"""Matches between two clouds of different scale."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array

# In the target's unit, in which it is about 2 across.
NOISE, NOISE_BOUND = 0.01, 0.05


def similar_matches(seed: int, count: int = 1000, wrong: float = 0.9) -> tuple[Array, Array, float]:
    """Return source and target rows, and the scale between them, which lies from 0.1 to 10."""
    rng = np.random.default_rng(seed)
    scale, shape = 10 ** rng.uniform(-1, 1), rng.uniform(-1, 1, (count, 3))
    target = Rotation.random(random_state=seed).apply(shape) + rng.normal(0, NOISE, shape.shape)
    outliers = round(wrong * count)
    target[:outliers] = rng.uniform(-1.5, 1.5, (outliers, 3))
    return shape / scale, target + rng.normal(size=3), scale
