"""Key frames: the scans that a map is made of, and odometry's steps between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracgm_ros.cloud.voxel_grid import weighted_means
from fracgm_ros.geometry import Array, adjoint, invert
from fracgm_ros.odometry.step import TrackedScan
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import DRIFT, POSE, State, difference

# Voxels by which the view moves from one key frame to the next, at least.
SPACING = 4.0
# Voxels: the spacing of the points that a key frame keeps.
DETAIL = 0.5
# Voxels: the standard deviation of an edge that the tracker's covariance leaves out, since it
# takes its map for exact.
EDGE_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class KeyFrame:
    """A deskewed scan without the robot's body, in the sensor's frame at the sweep's middle.

    Attributes:
        pose: 4x4, in the frame of odometry's `track`, which counts the unbroken chains of scans.
        packed: (N, 3) float16 points in voxels; that rounds a range by 0.05% at most.
        radius: the root mean square range.
        is_distorted: whether it began a track, and so had no velocity to be deskewed by.
    """

    pose: Array
    track: int
    packed: Array
    voxel_size: float
    radius: float
    is_2d: bool
    is_distorted: bool

    @classmethod
    def of(cls, scan: TrackedScan, track: int = 0, spacing: float = 0.0) -> KeyFrame:
        """Keep a scan's points at a `spacing`; 0 chooses it."""
        view = scan.belief.view
        assert view is not None
        is_2d, voxel_size = view.sweep.is_2d, view.voxel_size
        # A 2D view's voxels fill the gaps between the hits on far walls.
        rows = np.vstack([view.points, view.voxels]) if is_2d else view.points
        means = weighted_means(rows, np.empty(0), spacing or DETAIL * voxel_size)[0]
        return cls.of_points(means[:, :3], scan, track)

    @classmethod
    def of_points(cls, points: Array, scan: TrackedScan, track: int) -> KeyFrame:
        """Keep (N, 3) points in the place of a scan's own."""
        view = scan.belief.view
        assert view is not None
        is_2d, voxel_size = view.sweep.is_2d, view.voxel_size
        points = points / voxel_size
        packed = points[np.abs(points).max(axis=1) < np.finfo(np.float16).max].astype(np.float16)
        pose, is_distorted = scan.belief.state.pose, scan.is_first and view.sweep.duration > 0
        return cls(pose, track, packed, voxel_size, view.radius, is_2d, is_distorted)

    @property
    def points(self) -> Array:
        """The (N, 3) points."""
        return self.packed.astype(np.float64) * self.voxel_size

    @property
    def lengths(self) -> Array:
        """(6,) how far a unit of each axis moves the points, about."""
        return np.repeat([1.0, self.radius], 3)

    def least_covariance(self) -> Array:
        """Return the 6x6 covariance that every edge to this key frame has beside its own."""
        return np.diag((EDGE_ERROR * self.voxel_size / self.lengths) ** 2)

    def is_left_by(self, view: ScanView, pose: Array) -> bool:
        """Return whether a view at a 4x4 `pose` of the same track is the next key frame."""
        return view.displacement(difference(pose, self.pose)) > SPACING * self.voxel_size


class Drift:
    """The covariance that odometry has gathered since the last key frame."""

    def __init__(self, pose: Array) -> None:
        self._pose, self.covariance = pose, np.zeros((6, 6))

    def add(self, state: State) -> None:
        """Take the state of a scan that has extended odometry's local map.

        Its error in that map counts with what it shares with the earlier ones, as of a wrong speed.
        """
        own, shared = state.covariance[POSE, POSE], state.covariance[POSE, DRIFT]
        variances, directions = np.linalg.eigh(shared + shared.T)
        jacobian, self._pose = adjoint(invert(state.pose) @ self._pose), state.pose
        carried = jacobian @ self.covariance @ jacobian.T
        self.covariance = carried + own + directions * np.maximum(variances, 0.0) @ directions.T
