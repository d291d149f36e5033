"""Robust pose graph optimisation in SE(2) and SE(3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from fracgm_ros.geometry import Array
from fracgm_ros.solver import pose_groups as se
from fracgm_ros.solver.false_joints import witness
from fracgm_ros.solver.graph_arguments import as_graph
from fracgm_ros.solver.graph_estimator import Edges
from fracgm_ros.solver.loop_evidence import runs_of
from fracgm_ros.solver.loop_selection import LoopSelection

# False edges of the spanning tree that may be replaced, each by one more solve.
MAX_REPAIRS = 8


@dataclass(frozen=True)
class PoseGraphSolution:
    """The poses that fit a graph's inliers best."""

    poses: Array  # (N, 3) or (N, 4, 4), as the measurements: each pose in the frame of pose 0
    inliers: Array  # (E,) bool
    converged: bool


def solve_pose_graph(
    edges: ArrayLike,
    measurements: ArrayLike,
    information: ArrayLike,
    trusted: ArrayLike | None = None,
) -> PoseGraphSolution:
    """Return the poses of a graph that may hold false loops, and which edges are inliers.

    It needs no initial guess. Number the poses in the order in which they were visited.

    Args:
        edges: (E, 2) pose numbers i, j, from 0.
        measurements: the pose of j in i: (E, 3) as x, y and angle in radians, or (E, 4, 4).
        information: (E, 3, 3) or (E, 6, 6), translation first: the inverse covariance of the
            twist ``log(Z^-1 T_i^-1 T_j)``, where Z is the measurement.
        trusted: (E,) bool: the edges that cannot be outliers, such as odometry.

    Raises:
        ValueError: for a wrong shape, a bad pose number, a measurement that is no pose,
            information that is not positive definite, or a graph in several pieces.
    """
    return solve_from(edges, measurements, information, trusted)


def solve_from(
    edges: ArrayLike,
    measurements: ArrayLike,
    information: ArrayLike,
    trusted: ArrayLike | None = None,
    poses: Array | None = None,
    inliers: Array | None = None,
) -> PoseGraphSolution:
    """Do the same for a graph that has grown, starting from an earlier solution.

    `poses` are those of the first poses, and `inliers` those of the first edges. Later poses are
    chained to them. Every loop is judged anew, so an earlier decision can be reversed.
    """
    graph, is_trusted = as_graph(edges, measurements, information, trusted)
    is_planar, size = graph.roots.shape[1] == 3, graph.inverses.shape[1]
    accepted = np.zeros(len(is_trusted), bool)
    if inliers is not None:
        accepted[: len(inliers)] = inliers
    known = np.eye(size)[None] if poses is None else se.from_planar(poses) if is_planar else poses
    tree = _spanning_tree(graph.ends, is_trusted, accepted)
    start = _chained(graph.take(tree), se.inverse(known[:1]) @ known)
    solved, used, converged = LoopSelection(graph, is_trusted, tree, accepted).solve(start)
    for _ in range(MAX_REPAIRS):
        found = None if is_trusted[tree].all() else witness(graph, solved, used, is_trusted)
        if found is None:
            break
        edge, own_run = found
        other_tree = _spanning_tree(graph.ends, is_trusted, used, first=edge)
        if not other_tree[edge]:
            break
        start = _chained(graph.take(other_tree), np.eye(size)[None])
        other = LoopSelection(graph, is_trusted, other_tree, np.zeros_like(used)).solve(start)
        # The edge's own run would agree with it even if it were false.
        if np.delete(other[1], own_run).sum() < used.sum():
            break
        tree, (solved, used, converged) = other_tree, other
    return PoseGraphSolution(se.to_planar(solved) if is_planar else solved, used, converged)


def _spanning_tree(ends: Array, trusted: Array, accepted: Array, first: int | None = None) -> Array:
    """Return which edges join all poses.

    Trusted ones are preferred, then the `first`, then accepted ones; among those, edges between
    consecutive poses, then loops of long runs. With a `first`, accepted loops precede consecutive
    edges, so that it displaces one which no loop confirms.
    """
    low, high = np.sort(ends, axis=1).T
    is_loop = ~trusted & (high - low > 1)
    runs, lengths = runs_of(ends[is_loop]), np.zeros(len(ends), int)
    lengths[is_loop] = np.bincount(runs)[runs]
    is_later = is_loop if first is None else ~is_loop
    is_other = np.arange(len(ends)) != first
    order = np.lexsort((high - low, -lengths, is_later, ~accepted, is_other, ~trusted))
    count = int(high.max()) + 1
    ranks = np.unique((low * count + high)[order], return_index=True)[1]
    links = sparse.csr_matrix(
        (ranks + 1.0, (low[order[ranks]], high[order[ranks]])), (count, count)
    )
    tree = np.zeros(len(ends), bool)
    tree[order[minimum_spanning_tree(links).data.astype(int) - 1]] = True
    return tree


def _chained(tree: Edges, known: Array) -> Array:
    """Return all poses: the first ones as `known`, and the others along a spanning tree."""
    count, (i, j) = len(tree.ends) + 1, tree.ends.T
    links = sparse.csr_matrix((np.ones(count - 1), (i, j)), (count, count))
    parents = breadth_first_order(links, 0, directed=False)[1]
    forward = parents[j] == i
    poses = np.empty((count, *known.shape[1:]))
    poses[j[forward]], poses[i[~forward]] = (
        se.inverse(tree.inverses[forward]),
        tree.inverses[~forward],
    )
    poses[: len(known)], parents[: len(known)] = known, -1
    # Each pose is given in its parent's frame. Every pass doubles how far up that parent is.
    while (relative := np.flatnonzero(parents >= 0)).size:
        poses[relative] = poses[parents[relative]] @ poses[relative]
        parents[relative] = parents[parents[relative]]
    return poses
