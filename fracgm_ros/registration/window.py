"""A region of poses outside which a search need not look, and no second-best pose counts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array


class Window(NamedTuple):
    """The poses within `distance`, in x and y, and within `degrees` of a 4x4 `pose`."""

    pose: Array
    distance: float
    degrees: float = 180.0

    def holds(self, poses: Array) -> Array:
        """Return which of (H, 4, 4) poses lie inside."""
        is_near = np.linalg.norm(poses[:, :2, 3] - self.pose[:2, 3], axis=1) <= self.distance
        cosines = (np.einsum("hij,ij->h", poses[:, :3, :3], self.pose[:3, :3]) - 1) / 2
        inside: Array = is_near & (cosines >= math.cos(math.radians(self.degrees)) - 1e-9)
        return inside
