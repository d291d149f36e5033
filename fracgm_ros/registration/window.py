"""A region of poses outside which a search need not look, and no second-best pose counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array


class Window(NamedTuple):
    """The poses within `distance`, in x and y, of a 4x4 `pose`."""

    pose: Array
    distance: float

    def holds(self, poses: Array) -> Array:
        """Return which of (H, 4, 4) poses lie inside."""
        gaps = np.linalg.norm(poses[:, :2, 3] - self.pose[:2, 3], axis=1)
        inside: Array = gaps <= self.distance
        return inside
