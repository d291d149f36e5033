"""A map that grows from odometry's scans. Its loops may be closed on another thread."""

from __future__ import annotations

import threading
from collections import deque
from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, invert, rotated
from fracgm_ros.mapping.chain import Chain, Link
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.mapping.key_frames import Accepted
from fracgm_ros.mapping.loops import LoopCloser
from fracgm_ros.odometry import Odometry, Step
from fracgm_ros.odometry.track import Track
from fracgm_ros.solver.motion import FREE_AXES

# Key frames that may wait with their whole views. Any more join the graph without a look for loops.
MOST_WAITING = 50


class MapBuilder:
    """One thread calls `take`, which never waits. Any may call the rest."""

    def __init__(self) -> None:
        self._chain, self._lock = Chain(), threading.Lock()
        self._waiting: deque[tuple[Link, Array]] = deque()
        self._closer: LoopCloser | None = None
        self._track: Track | None = None
        self._tracks, self._is_planar = 0, False
        self._correction = np.eye(4)  # from the chain's frame into the map's

    @property
    def key_frames(self) -> int:
        """How many there are."""
        return self._chain.count

    @property
    def waiting(self) -> int:
        """The key frames that `close_loops` has yet to take."""
        return len(self._waiting)

    def take(self, odometry: Odometry, step: Step) -> None:
        """Keep the scan of odometry's latest step, if that was accepted."""
        track = odometry.track
        if not step.accepted or track is None:
            return
        if self._track is not None and self._track.sensor.is_2d != track.sensor.is_2d:
            with self._lock:  # A 3D lidar began with a few flat scans, which make no map.
                self._chain, self._closer, self._correction = Chain(), None, np.eye(4)
                self._waiting.clear()
        self._tracks, self._track = self._tracks + (track is not self._track), track
        link = self._chain.add(Accepted.by(track, step.stamp, self._tracks))
        if link is not None:
            assert link.view is not None
            self._is_planar = np.array_equal(link.view.axes, FREE_AXES["planar"])
            link = link._replace(view=None) if self.waiting >= MOST_WAITING else link
            self._waiting.append((link, self._chain.pose))

    def corrected(self, step: Step) -> Step:
        """Return odometry's latest step in the map's frame, with the loops closed so far."""
        last = self._chain.last
        if last is None or self._track is None or (view := self._track.accepted.view) is None:
            return step
        T = self._correction @ self._chain.pose @ invert(last.pose)
        if (tilt := view.sweep.T_level_scan) is not None:
            T = tilt.T @ T @ tilt
        step = replace(step, pose=T @ step.pose, covariance=rotated(step.covariance, T))
        if step.estimate is None or step.estimate_covariance is None:
            return step
        covariance = rotated(step.estimate_covariance, T)
        return replace(step, estimate=T @ step.estimate, estimate_covariance=covariance)

    def close_loops(self) -> None:
        """Add the key frames that wait to the graph, and look for their loops."""
        with self._lock:
            self._close_loops()

    def finish(self, solves: bool = True) -> FinishedMap | None:
        """Return the map so far, in a level frame for 2D scans; None if there is none.

        Unless it `solves` the graph, the latest loops may be off by a voxel or two.
        """
        with self._lock:
            self._close_loops()
            if self._closer is None:
                return None
            graph = self._closer.graph
            if solves:
                graph.solve()
            poses, frames = graph.poses.copy(), [*self._closer.frames]
            scans = self._chain.trajectory(poses)
            return FinishedMap(frames, poses, *scans, graph.loops, graph.inliers())

    def _close_loops(self) -> None:
        for _ in range(self.waiting):
            link, chained = self._waiting.popleft()
            if self._closer is None:
                self._closer = LoopCloser(link.frame, self._is_planar)
            else:
                self._closer.add(*link)
            self._correction = self._closer.graph.poses[-1] @ invert(chained)
