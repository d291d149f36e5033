"""The pose graph of the key frames, and what it knows of one key frame seen from another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fracgm_ros.geometry import Array
from fracgm_ros.io.g2o import PoseGraph
from fracgm_ros.solver import pose_groups as se
from fracgm_ros.solver.graph_arguments import as_graph
from fracgm_ros.solver.graph_estimator import GraphEstimator
from fracgm_ros.solver.loop_selection import CLOSING_STEPS, ROUND_TOLERANCE
from fracgm_ros.solver.motion import planar_poses
from fracgm_ros.solver.pose_graph import solve_from

# The rows of x, y and yaw in a twist.
PLANAR = [0, 1, 5]
# The factor by which the loops grow in number before all are judged anew.
GROWTH = 1.3
# Edges over which an error that all share, as of a lidar's calibration, grows as large as their
# independent ones: each edge's bias is a tenth of its noise.
UNBIASED_EDGES = 100


class Constraint(NamedTuple):
    """The 4x4 pose of key frame `later` in `earlier`, with a 6x6 covariance in its own frame."""

    earlier: int
    later: int
    transform: Array
    covariance: Array


class Column:
    """An array that grows at its end, in constant time on average."""

    def __init__(self, *shape: int, dtype: type = float) -> None:
        self._store: Array = np.empty((16, *shape), dtype)
        self.rows = self._store[:0]

    def append(self, row: object) -> None:
        """Add one row."""
        count = len(self.rows)
        if count == len(self._store):
            self._store = np.concatenate([self._store, self._store])
        self._store[count] = row
        self.rows = self._store[: count + 1]


class KeyFrameGraph:
    """Odometry's steps, which are trusted, and loops, which the solver may reject.

    Attributes:
        is_solved: whether `poses` take all loops into account.
    """

    def __init__(self, is_planar: bool) -> None:
        """Begin with one key frame, at the origin."""
        self._is_planar, self.is_solved = is_planar, True
        self._poses, self._ends = Column(4, 4), Column(2, dtype=np.int64)
        self._transforms, self._covariances, self._costs = Column(4, 4), Column(6, 6), Column()
        self._is_step, self._inliers = Column(dtype=bool), Column(dtype=bool)
        self._numbers: dict[tuple[int, int], int] = {}
        self._judged = 0  # the loops that the last solve has kept
        self._poses.append(np.eye(4))

    @property
    def poses(self) -> Array:
        """The (N, 4, 4) poses of the key frames in the first one's frame."""
        return self._poses.rows

    @property
    def loops(self) -> Array:
        """The (L, 2) key frames of the loops that are not rejected."""
        ends: Array = self._ends.rows[self._inliers.rows & ~self._is_step.rows]
        return ends

    def add(self, edge: Constraint, lengths: Array) -> None:
        """Add a loop, or the step to a new key frame. `lengths` (6,) weigh its axes."""
        is_step = edge.later == len(self.poses)
        if is_step:
            self._poses.append(self.poses[edge.earlier] @ edge.transform)
        self.is_solved &= is_step
        self._numbers[edge.earlier, edge.later] = len(self._ends.rows)
        self._ends.append(edge[:2])
        self._transforms.append(edge.transform)
        self._covariances.append(edge.covariance)
        self._costs.append(edge.covariance.diagonal() @ lengths**2)
        self._is_step.append(is_step)
        self._inliers.append(True)

    def update(self) -> None:
        """Move the poses to fit new loops. All are judged only when there are many more of them."""
        if len(self.loops) > GROWTH * self._judged:
            self.solve()
        else:
            self.poses[:] = self.poses_with([])

    def poses_with(self, loops: list[Constraint]) -> Array:
        """Return the (N, 4, 4) least-squares poses if these loops were added. Nothing changes."""
        ends, measurements, information, poses = self._as_pose_graph(self._inliers.rows, loops)
        assert poses is not None
        edges = as_graph(ends, measurements, information, None)[0]
        estimator = GraphEstimator(edges, se.from_planar(poses) if self._is_planar else poses)
        estimator.iterate(np.zeros(len(ends), bool), 1.0, ROUND_TOLERANCE, CLOSING_STEPS)
        moved = estimator.poses
        return planar_poses(*se.to_planar(moved).T) if self._is_planar else moved

    def solve(self) -> None:
        """Move the poses to the optimum, and judge every loop anew."""
        if self.is_solved:
            return
        ends, measurements, information, poses = self._as_pose_graph(slice(None))
        trusted, inliers = self._is_step.rows, self._inliers.rows
        found = solve_from(ends, measurements, information, trusted, poses, inliers)
        self.poses[:] = planar_poses(*found.poses.T) if self._is_planar else found.poses
        self._inliers.rows[:], self.is_solved = found.inliers, True
        self._judged = len(self.loops)

    def inliers(self) -> PoseGraph:
        """Return the graph without the rejected loops; in SE(2) if the motion is planar."""
        return self._as_pose_graph(self._inliers.rows)

    def paths_to_last(self) -> tuple[Array, Array]:
        """Return each key frame's surest path to the last: its summed variance, and next stop."""
        count, used = len(self.poses), self._inliers.rows
        links = sparse.csr_matrix((self._costs.rows[used], self._ends.rows[used].T), (count, count))
        variances, stops = dijkstra(links, False, count - 1, return_predecessors=True)
        return variances, stops

    def covariance_from(self, start: int, stops: Array) -> Array:
        """Return the last key frame's 6x6 covariance, in its own frame, along one of those paths.

        Other paths only add information, so this bounds the graph's own.
        """
        numbers, edge_between = [], self._numbers
        while (stop := stops.item(start)) >= 0:
            numbers.append(edge_between[(start, stop) if start < stop else (stop, start)])
            start = stop
        moved = se.adjoint(se.inverse(self.poses[-1:]) @ self.poses[self._ends.rows[numbers, 1]])
        total: Array = (moved @ self._covariances.rows[numbers] @ moved.swapaxes(1, 2)).sum(axis=0)
        return total * (1 + len(numbers) / UNBIASED_EDGES)

    def _as_pose_graph(self, chosen: Array | slice, more: Sequence[Constraint] = ()) -> PoseGraph:
        ends = np.vstack([self._ends.rows[chosen], *(edge[:2] for edge in more)])
        transforms = np.vstack([self._transforms.rows[chosen], *([e.transform] for e in more)])
        covariances = np.vstack([self._covariances.rows[chosen], *([e.covariance] for e in more)])
        poses = self.poses.copy()
        if self._is_planar:
            transforms, poses = (
                se.to_planar(each[:, [0, 1, 3]][:, :, [0, 1, 3]]) for each in (transforms, poses)
            )
            covariances = covariances[:, PLANAR][:, :, PLANAR]
        information = np.linalg.inv(covariances)
        information = (information + information.swapaxes(1, 2)) / 2
        return PoseGraph(ends, transforms, information, poses)
