"""Public and simulated pose graphs, and false loops to add to them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from fracgm_ros.geometry import Array
from fracgm_ros.io.g2o import PoseGraph, read_g2o
from fracgm_ros.solver import pose_groups as se

# How false loops come: the lengths of their runs, which get equal shares of the loops, and the
# most poses that one spans.
PATTERNS = {
    "mixed": ((1, 5), None),
    "groups": ((20,), None),
    "local": ((1,), 20),
    "local_groups": ((10,), 20),
}
# A false loop takes two places for one, give or take these metres and radians on each axis.
FALSE_SHIFT, FALSE_TURN = 0.3, np.radians(10)


def public_graph(path: Path) -> PoseGraph:
    """Return a .g2o.gz file's graph, with the optimum that is stored beside it as its poses."""
    graph = read_g2o(path)
    # Rounding in the file can leave a matrix indefinite; its two blocks alone are not.
    axes = 2 if graph.measurements.ndim == 2 else 3
    broken = np.linalg.eigvalsh(graph.information)[:, 0] <= 0
    graph.information[broken, :axes, axes:] = graph.information[broken, axes:, :axes] = 0
    optimum = np.load(path.with_name(path.name.replace(".g2o.gz", ".optimum.npy")))
    return graph._replace(poses=optimum.astype(float))


def street_graph(count: int, size: int, seed: int, turn_noise: float = 0.01) -> PoseGraph:
    """Return a drive through a grid of streets, in `size` 3 or 6 dimensions, with true poses."""
    random = np.random.default_rng(seed)
    blocks = max(2, round(count**0.5 / 10))
    corner, heading, rows = 0j, 1 + 0j, []
    while len(rows) < count:
        rows += [(corner + k * heading, np.angle(heading)) for k in range(10)]
        corner += 10 * heading
        ways = heading * np.array([1, 1j, -1j])
        ahead = (corner / 10 + ways).view(float).reshape(3, 2)
        heading = random.choice(ways[((ahead >= 0) & (ahead <= blocks)).all(axis=1)])
    places, angles = np.array(rows[:count]).T
    shifts, turns = np.zeros((2, count, size))
    shifts[:, 0], shifts[:, 1], turns[:, -1] = places.real, places.imag, angles.real
    truth = se.exp(shifts) @ se.exp(turns) @ se.exp(random.normal(0, 0.05, (count, size)))
    truth = se.inverse(truth[:1]) @ truth
    pairs = cKDTree(shifts).query_pairs(0.1, output_type="ndarray")
    pairs = pairs[np.lexsort(pairs.T)]
    loops = pairs[np.unique(pairs[:, 1], return_index=True)[1]]
    edges = np.vstack([np.column_stack([np.arange(count - 1), np.arange(1, count)]), loops])
    sigma = np.where(np.arange(size) < (2 if size == 3 else 3), 0.03, turn_noise)
    noise = se.exp(random.normal(0, sigma, (len(edges), size)))
    measured = se.inverse(truth[edges[:, 0]]) @ truth[edges[:, 1]] @ noise
    information = np.tile(np.diag(sigma**-2.0), (len(edges), 1, 1))
    if size == 3:
        return PoseGraph(edges, se.to_planar(measured), information, se.to_planar(truth))
    return PoseGraph(edges, measured, information, truth)


def is_odometry(graph: PoseGraph) -> Array:
    return graph.edges[:, 1] - graph.edges[:, 0] == 1


def with_false_loops(graph: PoseGraph, pattern: str, seed: int) -> PoseGraph:
    """Append about as many false loops as there are true ones. A run agrees with the odometry."""
    random, (lengths, reach) = np.random.default_rng(seed), PATTERNS[pattern]
    is_planar, size = graph.measurements.ndim == 2, graph.information.shape[1]
    steps = graph.measurements[is_odometry(graph)]
    steps = se.from_planar(steps) if is_planar else steps
    loops = np.flatnonzero(~is_odometry(graph))
    sigma = np.where(np.arange(size) < (2 if is_planar else 3), FALSE_SHIFT, FALSE_TURN)
    edges, claims, models = [], [], []
    for length in lengths:
        runs, last = max(1, round(len(loops) / len(lengths) / length)), len(steps) - length
        if reach:
            i = random.integers(last - reach, size=runs)
            j = i + random.integers(2, reach + 1, runs)
        else:
            i, j = np.sort(random.integers(last - 2, size=(2, runs)), axis=0) + np.array([[0], [2]])
        claim, model = se.exp(random.normal(0, sigma, (runs, size))), random.choice(loops, runs)
        for k in range(length):
            edges.append(np.column_stack([i + k, j + k]))
            claims.append(se.to_planar(claim) if is_planar else claim)
            models.append(graph.information[model])
            claim = se.inverse(steps[i + k]) @ claim @ steps[j + k]
    false = edges, claims, models
    joined = (np.concatenate([old, *new]) for old, new in zip(graph, false, strict=False))
    return PoseGraph(*joined, graph.poses)


def position_error(poses: Array, reference: Array) -> float:
    """Return the root mean square distance between the positions; both start at the origin."""
    offsets = (poses - reference)[:, :2] if poses.ndim == 2 else (poses - reference)[:, :3, 3]
    return float(np.sqrt(np.mean(np.sum(offsets**2, axis=1))))
