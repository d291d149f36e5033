"""Odometry's accepted scans, as key frames and as poses relative to those."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, invert
from fracgm_ros.mapping.graph import Column
from fracgm_ros.mapping.key_frames import Drift, KeyFrame
from fracgm_ros.odometry.step import TrackedScan
from fracgm_ros.tracking.sensor import ScanView


class Link(NamedTuple):
    """A new key frame, its `view`, and the 4x4 `step` from the last with its 6x6 covariance."""

    frame: KeyFrame
    step: Array
    covariance: Array
    view: ScanView | None


class Chain:
    """Chooses the key frames.

    Attributes:
        last: the latest of the `count` key frames.
        pose: its 4x4 pose in the first one's frame, by the steps alone.
    """

    def __init__(self) -> None:
        self.last: KeyFrame | None = None
        self._track: object = None
        self.count, self.pose, self._drift = 0, np.eye(4), Drift(np.eye(4))
        self._stamps, self._keys, self._offsets = Column(), Column(dtype=np.int64), Column(4, 4)

    def add(self, scan: TrackedScan) -> Link | None:
        """Take a scan; return its link if it is a key frame."""
        link = self._link(scan)
        if link is not None:
            self.last, self.count = link.frame, self.count + 1
            self.pose, self._drift = self.pose @ link.step, Drift(link.frame.pose)
        assert self.last is not None
        self._stamps.append(scan.stamp)
        self._offsets.append(invert(self.last.pose) @ scan.pose)
        self._keys.append(self.count - 1)  # Last, since another thread may be in `trajectory`.
        return link

    def trajectory(self, key_poses: Array) -> tuple[Array, Array]:
        """Return the stamps and poses of the scans, given those of the first key frames."""
        count = int(np.searchsorted(self._keys.rows, len(key_poses)))
        poses = key_poses[self._keys.rows[:count]] @ self._offsets.rows[:count]
        return self._stamps.rows[:count].copy(), poses

    def _link(self, scan: TrackedScan) -> Link | None:
        last, state, view = self.last, scan.belief.state, scan.belief.view
        assert view is not None
        if last is None or scan.track is not self._track:
            frame, self._track = KeyFrame.of(scan, last.track + 1 if last else 0), scan.track
            step = np.eye(4) if last is None or scan.is_first else invert(last.pose) @ state.pose
            return Link(frame, step, _across_gap(scan, frame), view)
        if not (scan.is_key_frame or last.is_distorted):
            return None
        self._drift.add(state)
        if not (last.is_distorted or last.is_left_by(view, state.pose)):
            return None
        frame = KeyFrame.of(scan, last.track)
        return Link(frame, invert(last.pose) @ state.pose, self._drift.covariance, view)


def _across_gap(scan: TrackedScan, frame: KeyFrame) -> Array:
    """Return the covariance of the step to a new track: a view's width and a radian at most."""
    most = (frame.radius / frame.lengths) ** 2
    stated = most if scan.is_first else scan.belief.state.pose_covariance().diagonal()
    return np.diag(np.minimum(stated, most))
