"""The map that odometry aligns to: the latest key frames, fused in one voxel grid."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.cloud.voxel_grid import voxel_means, weighted_means
from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array, invert, transform_points
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.alignment import ScanFit
from fracgm_ros.tracking.sensor import Frame, ScanView
from fracgm_ros.tracking.state import difference
from fracgm_ros.tracking.tracker import TrackedMap
from fracgm_ros.tracking.voxel_map import grain

# A voxel is dropped when this many key frames in a row have not hit it, and the oldest when the
# map has more voxels than this.
LIFETIME, MOST_VOXELS = 30, 30000
# A scan is a key frame once the view has moved by this many voxels, or if less than this share of
# it is mapped. A sensor that stays adds none, nor any drift.
SPACING, MIN_COVERAGE = 5.0, 0.75
# The global search looks at this many times the voxels of a scan.
SEARCHED_VIEWS = 3
# The columns that follow a voxel's mean and view: the number of the last key frame that hit it, and
# whether the new one does.
_HIT_BY, _IS_NEW = 6, 7


class LocalMap(TrackedMap):
    """The mean of what the key frames measured in each voxel.

    Attributes:
        pose: the latest key frame's.
        count: the key frames so far.
        last: the last accepted view and its pose, key frame or not.
    """

    def __init__(self, view: ScanView, pose: Array, voxel_size: float) -> None:
        """Begin with a view at a 4x4 `pose`."""
        super().__init__(np.empty((0, 6)), voxel_size, view.sweep.is_2d)
        self._weights, self._hit_by, self.count = np.empty(0), np.empty(0), 0
        self.insert(view, pose, np.empty(0, np.int64))

    def is_outgrown(self, view: ScanView, fit: ScanFit) -> bool:
        """Return whether a placed view should be a key frame."""
        moved = view.displacement(difference(fit.pose, self.pose))
        return moved > SPACING * self.voxel_size or fit.agreement.coverage < MIN_COVERAGE

    def insert(self, view: ScanView, pose: Array, crossed: Array, lifetime: int = LIFETIME) -> None:
        """Fuse a key frame, and drop the voxels that its rays `crossed`: they have gone."""
        self.count, self.pose, self.last = self.count + 1, pose, (view, pose)
        self._frame: Frame | None = None
        is_kept = self._hit_by > self.count - lifetime
        if len(is_kept) > MOST_VOXELS:  # Rows are in the order of their last hit, latest first.
            is_kept[MOST_VOXELS:] &= self._hit_by[MOST_VOXELS:] == self.count - 1
        is_kept[self.rows_of(crossed[crossed >= 0])] = False
        rows, weights = _stacked(view.voxels, pose, self.rows, self._weights, self._hit_by, is_kept)
        means, self._weights = weighted_means(rows, weights, grain(self.voxel_size, self.is_2d))
        self._hit_by = np.where(means[:, _IS_NEW] > 0, self.count, np.rint(means[:, _HIT_BY]))
        self.replace(means)

    def clouds_near(self, view: ScanView, pose: Array, settings: Settings) -> Iterator[Frame]:
        last, placed = self.last
        yield Frame(last.scan, placed)
        if self.count > 1:
            yield self.cloud(settings)

    def cloud(self, settings: Settings) -> Frame:
        """Return the latest part of the map as the global search takes it."""
        if self._frame is None:
            rows = self.rows[: SEARCHED_VIEWS * len(self.last[0].voxels), :3]
            points = transform_points(invert(self.pose), rows)
            points = voxel_means(points, self.voxel_size)
            scan = Scan.of_voxels(points, self.voxel_size, settings, np.zeros(3))
            self._frame = Frame(scan, self.pose)
        return self._frame


@kernel
def _stacked(
    voxels: Array, T: Array, rows: Array, weights: Array, hit_by: Array, is_kept: Array
) -> tuple[Array, Array]:
    stacked, all_weights = np.empty((len(voxels) + len(rows), 8)), np.ones(len(voxels) + len(rows))
    for i in range(len(voxels)):
        x, y, z = voxels[i, 0], voxels[i, 1], voxels[i, 2]
        per_range = 1.0 / np.sqrt(x * x + y * y + z * z)
        for axis in range(3):
            ray = T[axis, 0] * x + T[axis, 1] * y + T[axis, 2] * z
            stacked[i, axis], stacked[i, axis + 3] = ray + T[axis, 3], -ray * per_range
        stacked[i, _HIT_BY], stacked[i, _IS_NEW] = 0.0, 1.0
    count = len(voxels)
    for i in range(len(rows)):
        if is_kept[i]:
            for column in range(6):
                stacked[count, column] = rows[i, column]
            stacked[count, _HIT_BY], stacked[count, _IS_NEW] = hit_by[i], 0.0
            all_weights[count] = weights[i]
            count += 1
    return stacked[:count], all_weights[:count]
