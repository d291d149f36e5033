"""Pose hypotheses: small cliques of the compatibility graph, each with the pose that fits it."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.compute.bits import popcount, trailing_zeros
from fracgm_ros.compute.jit import kernel
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import Array
from fracgm_ros.solver.procrustes import fit_rotation

# A clique stops growing here: its pose is then good enough to find the other inliers.
MAX_CLIQUE = 12
# Fits per clique: to its members, then to all of the seed's neighbours that agree with that.
FITS = 2
# Seeds are dealt to this many tasks, whatever the number of threads, so the poses are the same.
TASKS = 4
# A match with this weight under a pose is skipped as a seed: it would find that pose again.
EXPLAINED = 0.6
# Source points at which two poses are compared.
NUM_PROBES = 12


def clique_poses(
    graph: Array, source: Array, target: Array, bound: ArrayLike, seeds: Array, threads: int
) -> tuple[Array, Array]:
    """Grow a greedy clique from each seed; return their poses and supports, best first.

    Args:
        graph: the matches' compatibility graph.
        source, target: (N, 3) matched points.
        bound: the largest error of a right match; one length, or (N,).
        seeds: indices of the matches to start from.

    Returns:
        (H, 4, 4) ``T_target_source``, and (H,) supports: the matches that a pose explains,
        each counted by its Geman-McClure weight. A seed in no triangle gives no pose,
        nor does one that an earlier pose explains.
    """
    rows = np.empty((len(source), 7))
    rows[:, :3], rows[:, 3:6], rows[:, 6] = source, target, bound
    poses, support = np.zeros((len(seeds), 4, 4)), np.zeros(len(seeds))
    grow = partial(_grow_cliques, graph, rows, np.array(seeds, np.int64), poses, support)
    run_all([partial(grow, task) for task in range(TASKS)], threads)
    order = np.argsort(-support, kind="stable")[: np.count_nonzero(support)]
    return poses[order], support[order]


@kernel
def _grow_cliques(
    graph: Array, rows: Array, seeds: Array, poses: Array, support: Array, task: int
) -> None:
    """Write the pose and support of ``seeds[task::TASKS]``. A row is source, target, bound.

    A right match shares most of its neighbours with other right ones, so the clique takes the
    seed's neighbours in order of ``popcount(row_seed & row_j)``, each if it fits all members.
    Support is ``sum b^2 / (b^2 + r^2)`` over the neighbours whose residual r is under 2 b.
    """
    count, words = graph.shape
    near, shared = np.empty(count, np.uint64), np.empty(count, np.int64)
    open_slots, weight = np.empty(count, np.uint64), np.empty(count)
    cross, rotation, mean = np.empty((3, 3)), np.empty((3, 3)), np.empty(6)
    explained = np.zeros(count, np.uint8)
    for index in range(task, len(seeds), TASKS):
        seed = np.uint64(seeds[index])
        if explained[seed]:
            continue
        near[0], weight[0], degree = seed, 1.0, 1
        for word in range(words):
            bits = graph[seed, word]
            while bits:
                near[degree] = 64 * word + trailing_zeros(bits)
                bits &= bits - np.uint64(1)
                degree += 1
        for slot in range(1, degree):
            other, common = near[slot], 0
            for word in range(words):
                common += popcount(graph[seed, word] & graph[other, word])
            shared[slot], weight[slot], open_slots[slot - 1] = common, 0.0, slot

        size, still_open = 1, degree - 1
        while still_open and size < MAX_CLIQUE:
            best = open_slots[0]
            for k in range(still_open):
                if shared[open_slots[k]] > shared[best]:
                    best = open_slots[k]
            weight[best], member, kept = 1.0, near[best], 0
            for k in range(still_open):
                open_slots[kept] = open_slots[k]
                other = near[open_slots[k]]
                bits = graph[member, other >> np.uint64(6)] >> (other & np.uint64(63))
                kept += 1 if bits & np.uint64(1) else 0
            size, still_open = size + 1, kept
        if size < 3:
            continue

        pose = poses[index]
        for _ in range(FITS):
            # Sums are taken around the seed, which keeps their digits far from the origin.
            total = 0.0
            for i in range(3):
                mean[i] = mean[i + 3] = cross[i, 0] = cross[i, 1] = cross[i, 2] = 0.0
            for slot in range(degree):
                if weight[slot] > 0:
                    other = near[slot]
                    total += weight[slot]
                    for i in range(3):
                        b = weight[slot] * (rows[other, i + 3] - rows[seed, i + 3])
                        mean[i] += weight[slot] * (rows[other, i] - rows[seed, i])
                        mean[i + 3] += b
                        for j in range(3):
                            cross[i, j] += b * (rows[other, j] - rows[seed, j])
            if total == 0:
                break
            for i in range(3):
                for j in range(3):
                    cross[i, j] -= mean[i + 3] * mean[j] / total
            fit_rotation(cross, rotation)
            for i in range(3):
                pose[i, 3] = rows[seed, i + 3] + mean[i + 3] / total
                for j in range(3):
                    pose[i, j] = rotation[i, j]
                    pose[i, 3] -= rotation[i, j] * (rows[seed, j] + mean[j] / total)
            pose[3, 3] = 1.0

            total = 0.0
            for slot in range(degree):
                other, squared = near[slot], 0.0
                for i in range(3):
                    error = pose[i, 3] - rows[other, i + 3]
                    for j in range(3):
                        error += rotation[i, j] * rows[other, j]
                    squared += error * error
                squared /= rows[other, 6] * rows[other, 6]
                weight[slot] = 1.0 / (1.0 + squared) if squared < 4.0 else 0.0
                total += weight[slot]
            support[index] = total
        for slot in range(degree):
            explained[near[slot]] |= weight[slot] > EXPLAINED


def pose_coordinates(poses: Array, probes: Array, lengths: Array) -> Array:
    """Return a vector for each of (H, 4, 4) poses, for `first_distinct`.

    Two vectors lie 1 apart if the poses put the (P, 3) `probes` so far apart, as a root mean
    square, as `lengths` says: one value, or (P,).
    """
    moved = (poses[:, :3, :3] @ probes.T + poses[:, :3, 3:]) / (lengths * np.sqrt(len(probes)))
    coordinates: Array = np.ascontiguousarray(moved.reshape(len(poses), 3 * len(probes)))
    return coordinates


@kernel
def first_distinct(coordinates: Array, limit: int) -> Array:
    """Return the indices of the first `limit` rows that lie over 1 from all chosen before."""
    chosen, count = np.empty(limit, np.int64), 0
    for i in range(len(coordinates)):
        is_new = count < limit
        for k in range(count if is_new else 0):
            squared = 0.0
            for column in range(coordinates.shape[1]):
                gap = coordinates[i, column] - coordinates[chosen[k], column]
                squared += gap * gap
            if squared <= 1.0:
                is_new = False
                break
        if is_new:
            chosen[count] = i
            count += 1
    return chosen[:count]
