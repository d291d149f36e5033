"""Finds the sign of a false edge in a spanning tree: rejected loops that ask for one motion.

A false edge that joins two parts of a graph, such as two sessions, misplaces one part as a whole.
Every true loop between the parts is then rejected, and all of them are off by the same transform.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from fracgm_ros.geometry import Array
from fracgm_ros.solver import pose_groups as se
from fracgm_ros.solver.graph_estimator import Edges
from fracgm_ros.solver.loop_evidence import runs_of

# Runs whose motions are compared with each other; a sample stands for more.
MAX_RUNS = 500
# Two motions agree within this angle in radians, and this share of the distance between the loops.
DRIFT = 0.1
# Motions that are examined, those with most votes first.
MAX_MOTIONS = 5
# The capacity of one run in the integer flow problem.
RUN_CAPACITY = 1000


def witness(graph: Edges, poses: Array, inliers: Array, trusted: Array) -> tuple[int, Array] | None:
    """Return a rejected edge that should be in the tree, and its run's edges; or None.

    More runs must ask for its motion than hold the two parts together now.
    """
    rejected = np.flatnonzero(~inliers)
    edges = graph.take(rejected)
    runs, (i, j), later = runs_of(edges.ends), edges.ends.T, edges.ends.max(axis=1)
    firsts = np.random.default_rng(0).permutation(np.unique(runs, return_index=True)[1])[:MAX_RUNS]
    if len(firsts) < 2:
        return None
    # The motion, in the frame of pose 0, that takes each loop's later pose where the loop wants it.
    motions = poses[i] @ se.inverse(edges.inverses) @ se.inverse(poses[j])
    motions[j < i] = se.inverse(motions[j < i])
    places = poses[later, :, -1]
    agree = _agreement(motions, places, firsts, firsts)
    votes = agree.sum(axis=1)
    for best in np.argsort(-votes, kind="stable")[:MAX_MOTIONS]:
        voters = edges.ends[firsts[agree[best]]]
        if max(1, _runs_between(graph.ends[inliers], trusted[inliers], voters)) < len(voters):
            # The false edge comes before the later end of every loop that asks for the motion.
            peers = np.flatnonzero(np.isin(runs, runs[firsts[agree[best]]]))
            peers = peers[_agreement(motions, places, firsts[[best]], peers)[0]]
            earliest = peers[later[peers].argmin()]
            return int(rejected[earliest]), rejected[runs == runs[earliest]]
    return None


def _agreement(motions: Array, places: Array, rows: Array, columns: Array) -> Array:
    """Return whether the motion of each loop in `rows` suits each loop in `columns`."""
    moved = np.einsum("aij,bj->abi", motions[rows], places[columns])
    misses = np.linalg.norm(
        moved - np.einsum("bij,bj->bi", motions[columns], places[columns]), axis=2
    )
    apart = np.linalg.norm(places[rows, None] - places[columns], axis=2)
    # The trace of a rotation falls short of the identity's by about its squared angle.
    traces = np.einsum("aij,bij->ab", motions[rows, :-1, :-1], motions[columns, :-1, :-1])
    is_near = (misses <= DRIFT * apart) & (motions.shape[1] - 1 - traces < DRIFT**2)
    agree: Array = is_near | (rows[:, None] == columns)
    return agree


def _runs_between(ends: Array, trusted: Array, loops: Array) -> int:
    """Return how many runs must be cut to part the earlier ends of the `loops` from the later."""
    is_loop, endless = np.ptp(ends, axis=1) > 1, (len(loops) + 1) * RUN_CAPACITY
    runs, capacities = runs_of(ends[is_loop]), np.full(len(ends), RUN_CAPACITY)
    capacities[is_loop] = -(-RUN_CAPACITY // np.bincount(runs)[runs])
    capacities[trusted] = endless
    source = int(ends.max()) + 1
    early, late = np.sort(loops, axis=1).T
    tails = np.concatenate([ends[:, 0], ends[:, 1], np.full(len(loops), source), late])
    heads = np.concatenate([ends[:, 1], ends[:, 0], early, np.full(len(loops), source + 1)])
    values = np.concatenate([capacities, capacities, np.full(2 * len(loops), endless)])
    network = sparse.csr_matrix((values.astype(np.int32), (tails, heads)), (source + 2, source + 2))
    return int(maximum_flow(network, source, source + 1).flow_value) // RUN_CAPACITY
