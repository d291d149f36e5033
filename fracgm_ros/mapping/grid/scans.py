"""The scans that a grid is drawn from. Key frames lie too far apart and are too coarse for that:
a lidar's rings must sweep over a table's top, and a kerb must not blur."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.geometry import Array, pose_error
from fracgm_ros.mapping.key_frames import DETAIL, KeyFrame
from fracgm_ros.odometry.step import TrackedScan

# The sensor moves from one scan to the next by so many voxels, and at least so many metres.
STEP, LEAST_STEP = 1.25, 0.15
# Or it turns by so many degrees.
TURN = 10.0
# Metres: the least and the greatest spacing of a scan's points.
FINEST, COARSEST = 0.04, 0.1
# Points that a scan keeps at most.
MOST_POINTS = 30_000
# Metres from the sensor within which a point may be on the robot itself.
OWN_RANGE = 0.6
# The scans over which the track is compared with the wheels, and the share by which those may err.
SLIP_SCANS, SLIP_SHARE = 16, 0.25
# Of a sensor that stands still, the latest so many scans count, this many seconds apart.
STANDING_SCANS, STANDING_PERIOD = 8, 0.5


class Thinned(NamedTuple):
    """A scan's points. The last so many are `carried`: they travel with the sensor, as the robot's
    body does. But so do a rail beside the path and the glint on a glass wall."""

    frame: KeyFrame
    carried: int


class GridScan:
    """A scan at the 4x4 `offset` from key frame number `key`, on odometry's `track`.

    Attributes:
        pose: 4x4, in the track's frame.
        by_wheels: its (3,) place by the motion prior; NaN without one.
    """

    def __init__(self, scan: TrackedScan, key: int, offset: Array, track: int) -> None:
        self.key, self.offset, self.track = key, offset, track
        self.stamp, self.pose = scan.stamp, scan.belief.state.pose
        prior = scan.belief.view.sweep.prior if scan.belief.view else None
        self.by_wheels = np.full(3, np.nan) if prior is None else prior[:3, 3]
        self._step = max(STEP * scan.local_map.voxel_size, LEAST_STEP)
        self._content: TrackedScan | Thinned = scan

    def thinned(self) -> Thinned:
        """Return the points that are kept. The first call lets the others go, on any thread."""
        if isinstance(scan := self._content, Thinned):
            return scan
        view = scan.belief.view
        assert view is not None and scan.given is not None
        spacing = float(np.clip(DETAIL * view.voxel_size, FINEST, COARSEST))
        spacing = FINEST if view.sweep.is_2d else spacing
        body = _left_out(scan.given, view.sweep.points)
        world, body = (voxel_means(each[:, :3].copy(), spacing) for each in (view.points, body))
        points = np.vstack([even_sample(world, MOST_POINTS), body])
        frame = KeyFrame.of_points(points, scan, self.track)
        thinned = self._content = Thinned(frame, len(body))
        return thinned

    def is_left_by(self, other: GridScan) -> bool:
        """Return whether a later scan was taken from another place."""
        degrees, metres = pose_error(other.pose, self.pose)
        return other.track != self.track or degrees > TURN or metres > self._step


def slip(scans: Sequence[GridScan], poses: Array) -> float:
    """Return the most metres by which scans at (N, 4, 4) poses and their wheels disagree on how far
    the robot got, within `SLIP_SCANS` scans."""
    places = np.array([poses[:, :3, 3], [scan.by_wheels for scan in scans]])
    later = np.minimum(np.arange(len(scans)) + SLIP_SCANS, len(scans) - 1)
    tracked, by_wheels = np.linalg.norm(places[:, later] - places, axis=2)
    misses = np.abs(tracked - by_wheels)
    misses = misses[misses > SLIP_SHARE * np.maximum(tracked, by_wheels)]
    return float(misses.max(initial=0.0))


def _left_out(given: Array, kept: Array) -> Array:
    """Return the `given` rows that are not `kept`, but for those that must be on the robot."""
    if len(given) == len(kept):
        return given[:0]
    is_kept = np.isin(given[:, 0] + math.pi * given[:, 1], kept[:, 0] + math.pi * kept[:, 1])
    rest: Array = given[~is_kept & (np.linalg.norm(given[:, :3], axis=1) > OWN_RANGE)]
    return rest


def placed(scans: Sequence[GridScan], key_poses: Array) -> Array:
    """Return the (N, 4, 4) poses of scans, given those of the key frames."""
    poses: Array = key_poses[[scan.key for scan in scans]] @ np.array([s.offset for s in scans])
    return poses


class GridScans:
    """Chooses them. One thread calls `add`, and any may call `latest`."""

    def __init__(self) -> None:
        self._kept: list[GridScan] = []
        self._latest: tuple[int, tuple[GridScan, ...]] = 0, ()
        self._stamp = -math.inf

    def add(self, scan: GridScan) -> bool:
        """Take an accepted scan; return whether it counts."""
        if not self._kept or self._kept[-1].is_left_by(scan):
            self._kept.append(scan)
            self._latest = len(self._kept), ()
        elif scan.stamp >= self._stamp + STANDING_PERIOD:
            self._latest = len(self._kept), (*self._latest[1], scan)[-STANDING_SCANS:]
        else:
            return False
        self._stamp = scan.stamp
        return True

    def latest(self, key_frames: int) -> list[GridScan]:
        """Return, in order, those that belong to the first so many key frames."""
        count, standing = self._latest
        return [scan for scan in (*self._kept[:count], *standing) if scan.key < key_frames]
