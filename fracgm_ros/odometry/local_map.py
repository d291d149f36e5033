"""The map that odometry aligns to: the latest key frames, fused in one voxel grid."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fracgm_ros.cloud import ray_planes
from fracgm_ros.cloud.cells import empty_table, find_slot
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.cloud.voxel_grid import voxel_key, voxel_means
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.geometry import Array, invert, transform_points
from fracgm_ros.tracking.alignment import ScanFit
from fracgm_ros.tracking.sensor import Frame, ScanView
from fracgm_ros.tracking.state import difference
from fracgm_ros.tracking.voxel_map import (
    BY_RAYS,
    COLUMNS,
    HIT_BY,
    HITS,
    KIND,
    NOT_FITTED,
    VIEW,
    Voxels,
    point_spacing,
)

# The latest key frames, all of whose voxels are kept.
RECENT = 10
# The voxels that are kept at most: those that were hit last.
MOST_VOXELS = 60_000
# Point spacings by which the view moves until the next key frame. Standing still adds no drift.
SPACING = 8.0
# A scan is a key frame too if less than this share of it is mapped.
MIN_COVERAGE = 0.75
# The global search looks at this many times the voxels of a scan.
SEARCHED_VIEWS = 3


class LocalMap(Voxels):
    """The mean of what the key frames measured in each voxel.

    Attributes:
        pose: the latest key frame's.
        count: the key frames so far.
        last: the last accepted view and its pose, key frame or not.
    """

    def __init__(self, view: ScanView, pose: Array, voxel_size: float) -> None:
        """Begin with a view at a 4x4 `pose`."""
        super().__init__(np.empty((0, 3)), voxel_size, view.sweep.is_2d)
        self._store, self.count = self.rows, 0
        self.insert(view, pose, voxel_size)

    def is_outgrown(self, view: ScanView, fit: ScanFit) -> bool:
        """Return whether a placed view should be a key frame."""
        moved = view.displacement(difference(fit.pose, self.pose))
        return (
            moved > SPACING * point_spacing(self.voxel_size, self.is_2d)
            or fit.agreement.coverage < MIN_COVERAGE
        )

    def insert(
        self, view: ScanView, pose: Array, voxel_size: float, crossed: Array | None = None
    ) -> None:
        """Fuse a key frame, and drop the voxels that its rays `crossed`: they have gone."""
        self.count, self.pose, self.last = self.count + 1, pose, (view, pose)
        if crossed is not None:
            self.rows[crossed, HITS] = 0.0
        planes = np.zeros((len(view.voxels), ray_planes.COLUMNS))
        if not self.is_2d:
            arguments = view.points, view.voxels, self.voxel_size, view.settings.threads
            planes = ray_planes.prove_planes(*arguments)
        if voxel_size != self.voxel_size or len(self.rows) + len(planes) > len(self._store):
            self.voxel_size = voxel_size
            self._forget(room=2 * len(planes))
        count = _insert(view.voxels, planes, pose, self.count, *self._grid())
        self.rows, self._index, self._coarse = self._store[:count], None, None
        self.rows[:, KIND] = NOT_FITTED
        self._frame: Frame | None = None

    def clouds(self) -> Iterator[Frame]:
        """Yield the clouds in which to search for the next scan, cheapest first."""
        last, placed = self.last
        yield Frame(last.scan, placed)
        if self.count > 1:
            yield self.cloud()

    def cloud(self, with_last: bool = False) -> Frame:
        """Return the latest part of the map as the global search takes it.

        It stays the same object until the next key frame, or until it is renewed `with_last` scan.
        """
        if self._frame is None or with_last:
            (view, pose), size = self.last, self.voxel_size
            points = self._latest(SEARCHED_VIEWS * len(view.voxels))[:, :3]
            if with_last:
                points = np.vstack([transform_points(pose, view.voxels[:, :3]), points])
            points = voxel_means(transform_points(invert(self.pose), points), size)
            self._frame = Frame(Scan.of_voxels(points, size, view.settings, np.zeros(3)), self.pose)
        return self._frame

    def _latest(self, most: int) -> Array:
        """Return the rows that were hit last."""
        offsets = self.rows[:, :3] - self.pose[:3, 3]
        is_near = np.einsum("ni,ni->n", offsets, offsets) < self.last[0].reach ** 2
        is_in_view = is_near | (self.rows[:, HIT_BY] > self.count - RECENT)
        hit_by = self.rows[:, HIT_BY] * (is_in_view & (self.rows[:, HITS] > 0))
        oldest = np.sort(hit_by)[-most] if most < len(hit_by) else 0
        rows: Array = self.rows[hit_by >= max(oldest, 1)]
        return rows

    def _forget(self, room: int) -> None:
        """Drop the old voxels, and make `room` for more."""
        kept = self._latest(MOST_VOXELS)
        self._store = np.empty((len(kept) + room + len(kept) // 4, COLUMNS))
        self._table, self._keys = empty_table(len(self._store))
        self.rows = self._store[:0]
        self.rows = self._store[: _insert_rows(kept, *self._grid())]

    def _grid(self) -> tuple[Array, int, Array, Array, float]:
        per_length = 1 / point_spacing(self.voxel_size, self.is_2d)
        return self._store, len(self.rows), self._table, self._keys, per_length


@helper
def _fuse(
    hit: Array, store: Array, count: int, table: Array, keys: Array, per_length: float
) -> int:
    """Add one row to the mean of its voxel; return the new number of voxels."""
    key = voxel_key(hit[0], hit[1], hit[2], per_length)
    slot = find_slot(table, keys, key)
    if table[slot] == 0:
        for column in range(COLUMNS):
            store[count, column] = hit[column]
        keys[count], table[slot] = key, count + 1
        return count + 1
    row = np.uint64(table[slot] - 1)
    store[row, HITS] += hit[HITS]
    share = hit[HITS] / store[row, HITS]
    for column in range(HITS):
        store[row, column] += share * (hit[column] - store[row, column])
    store[row, HIT_BY] = max(store[row, HIT_BY], hit[HIT_BY])
    return count


@kernel
def _insert_rows(
    rows: Array, store: Array, count: int, table: Array, keys: Array, per_length: float
) -> int:
    for i in range(len(rows)):
        count = _fuse(rows[i], store, count, table, keys, per_length)
    return count


@kernel
def _insert(
    means: Array,
    planes: Array,
    T: Array,
    number: int,
    store: Array,
    count: int,
    table: Array,
    keys: Array,
    per_length: float,
) -> int:
    hit = np.zeros(COLUMNS)
    hit[HITS], hit[HIT_BY] = 1.0, number
    for i in range(len(means)):
        x, y, z = means[i, 0], means[i, 1], means[i, 2]
        per_range = 1.0 / math.sqrt(x * x + y * y + z * z)
        for axis in range(3):
            a, b, c = T[axis, 0], T[axis, 1], T[axis, 2]
            ray = a * x + b * y + c * z
            hit[axis], hit[VIEW + axis] = ray + T[axis, 3], -ray * per_range
            hit[BY_RAYS + axis] = a * planes[i, 0] + b * planes[i, 1] + c * planes[i, 2]
            hit[BY_RAYS + 3 + axis] = planes[i, 3 + axis]
        count = _fuse(hit, store, count, table, keys, per_length)
    return count
