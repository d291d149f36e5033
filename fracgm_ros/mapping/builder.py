"""A map that grows from odometry's scans. Its loops may be closed on another thread."""

from __future__ import annotations

import threading
from collections import deque
from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, invert
from fracgm_ros.mapping.chain import Chain, Link
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.mapping.grid.scans import GridScan, GridScans
from fracgm_ros.mapping.loops import LoopCloser
from fracgm_ros.odometry.levelling import Levelling
from fracgm_ros.odometry.step import TrackedScan
from fracgm_ros.solver.motion import FREE_AXES
from fracgm_ros.tracking.inertial_belief import InertialBelief

# Key frames that may wait with their whole views. Any more join the graph without a look for loops.
MOST_WAITING = 50


class MapBuilder:
    """One thread calls `take`, which never waits. Any may call the rest."""

    def __init__(self) -> None:
        self._chain, self._lock = Chain(), threading.Lock()
        self._waiting: deque[tuple[Link, Array]] = deque()
        self._grid_scans = GridScans()
        self._whole: deque[GridScan] = deque()  # those that are yet to be thinned
        self._closer: LoopCloser | None = None
        self._levelling = Levelling()
        self._loops, self._revision, self._is_planar = 0, 0, False
        self._correction = np.eye(4)  # from the chain's frame into the graph's
        self._origin = self._T_map_graph = self._tilt = np.eye(4)

    @property
    def key_frames(self) -> int:
        """How many there are."""
        return self._chain.count

    @property
    def revision(self) -> int:
        """A count that rises with each scan that may change the grid; 0 without a map."""
        return self._revision

    @property
    def waiting(self) -> int:
        """The scans that `close_loops` has yet to take."""
        return len(self._waiting) + len(self._whole)

    @property
    def loops(self) -> int:
        """How many were closed."""
        return self._loops

    def take(
        self, scan: TrackedScan, inertial: InertialBelief | None, origin: Array | None = None
    ) -> None:
        """Keep the scan that odometry has just accepted, and what its IMU knows of gravity.

        The first scan's `origin` is its 4x4 pose in the map; None is the identity.
        """
        if self._chain.last is not None and self._chain.last.is_2d != scan.local_map.is_2d:
            with self._lock:  # A 3D lidar began with a few flat scans, which make no map.
                self._chain, self._closer, self._correction = Chain(), None, np.eye(4)
                self._grid_scans, self._levelling = GridScans(), Levelling()
                self._waiting.clear()
        self._tilt = np.eye(4) if scan.tilt is None else scan.tilt
        if not self._chain.count:
            self._origin = self._origin if origin is None else origin
            self._T_map_graph = self._origin @ self._tilt.T
        if link := self._chain.add(scan):
            assert link.view is not None
            self._is_planar = np.array_equal(link.view.axes, FREE_AXES["planar"])
            link = link._replace(view=None) if len(self._waiting) >= MOST_WAITING else link
            self._waiting.append((link, self._chain.pose))
        last = self._chain.last
        assert last is not None
        T_graph_track = self._chain.pose @ invert(last.pose)
        self._levelling.add(inertial, T_graph_track @ scan.pose)
        offset = invert(last.pose) @ scan.belief.state.pose
        if self._grid_scans.add(kept := GridScan(scan, self._chain.count - 1, offset, last.track)):
            if len(self._whole) < MOST_WAITING:
                self._whole.append(kept)
            else:
                kept.thinned()
            self._revision += 1

    def T_map_odometry(self) -> Array:
        """Return what takes odometry's latest 4x4 pose into the map, with the loops so far."""
        if (last := self._chain.last) is None:
            return np.eye(4)
        key_pose = self._T_map_graph @ self._correction @ self._chain.pose
        T: Array = key_pose @ invert(last.pose) @ self._tilt
        return T

    def close_loops(self) -> None:
        """Add the key frames that wait to the graph, and look for their loops."""
        with self._lock:
            self._close_loops()

    def finish(self, solves: bool = True) -> FinishedMap | None:
        """Return the map so far, or None if there is none.

        Unless it `solves` the graph, the latest loops may be off by a voxel or two.
        """
        with self._lock:
            self._close_loops()
            if self._closer is None:
                return None
            graph = self._closer.graph
            if solves:
                graph.solve()
            poses, frames = self._T_map_graph @ graph.poses, [*self._closer.frames]
            scans = self._chain.trajectory(poses)
            if not (grid_scans := self._grid_scans.latest(len(frames))):
                return None  # The first scan is just being taken.
            found = FinishedMap(frames, poses, *scans, graph.loops, graph.inliers(), grid_scans)
            if (up := self._levelling.up) is None:
                return found
            return replace(found, gravity_up=self._T_map_graph[:3, :3] @ up)

    def _close_loops(self) -> None:
        for _ in range(len(self._whole)):
            self._whole.popleft().thinned()
        for _ in range(len(self._waiting)):
            link, chained = self._waiting.popleft()
            if self._closer is None:
                self._closer = LoopCloser(link.frame, self._is_planar)
            else:
                self._closer.add(*link)
            self._correction = self._closer.graph.poses[-1] @ invert(chained)
            self._loops = len(self._closer.graph.loops)
