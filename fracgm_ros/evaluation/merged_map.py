"""A sample of all aligned scans, whose size does not depend on their number."""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array, transform_points

# Points in the report's 3D view: 0.8 MB of the page, and smooth to rotate without a graphics card.
MAP_POINTS = 100_000
# Points drawn at random for each one kept, so that far, sparse parts can be preferred.
CANDIDATES = 2


class MergedMap:
    """Takes an equal share of `MAP_POINTS` from each of `cloud_count` clouds."""

    def __init__(self, cloud_count: int) -> None:
        self._points = np.empty((MAP_POINTS, 3))
        self._size = 0
        self._share = max(1, MAP_POINTS // max(1, cloud_count))
        self._rng = np.random.default_rng(0)

    def add(self, points: Array, T_map_cloud: Array) -> None:
        """Keep a sample of (N, 3) points, which may hold invalid ones."""
        if len(points) > CANDIDATES * self._share:
            points = points.take(self._rng.integers(len(points), size=CANDIDATES * self._share), 0)
        squared_range = np.einsum("ni,ni->n", points, points)
        kept = np.flatnonzero(np.isfinite(squared_range) & (squared_range > 0))
        room = min(self._share, MAP_POINTS - self._size)
        if len(kept) > room:
            # A sensor's points get sparser with the square of the range; this weight undoes that.
            priority = self._rng.random(len(kept)) / squared_range[kept]
            kept = kept[np.argpartition(priority, room)[:room]]
        start, self._size = self._size, self._size + len(kept)
        self._points[start : self._size] = transform_points(T_map_cloud, points.take(kept, 0))

    @property
    def points(self) -> Array:
        """The (M, 3) points kept so far, in the map's frame."""
        return self._points[: self._size]
