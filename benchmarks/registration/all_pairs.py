"""Any two scans of one scene, whether they overlap or not, with truth from the scans' poses."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.datasets import DATA, INDOOR_SETS, Pair, load_pairs
from fracgm_ros.geometry import Array, invert, rigid

# Recordings with a reference trajectory, and the limits of a right answer in degrees and metres.
RECORDINGS = {
    "field/cabinet": (5.0, 0.2),
    "field/kitchen": (15.0, 0.3),
    "field/solid_state": (5.0, 0.5),
    "field/campus": (5.0, 1.0),
    "long/nclt": (5.0, 1.0),
    "long/courtyard": (5.0, 0.5),
}


def unlisted_pairs() -> list[Pair]:
    """Return the pairs of each indoor scene that neither 3DMatch nor 3DLoMatch lists.

    Most share under a tenth. The truth is chained along the listed pairs; fragments that no chain
    joins have none, and are left out.
    """
    listed = [pair for name in INDOOR_SETS for pair in load_pairs(name)]
    known = {frozenset((pair.source_path, pair.target_path)) for pair in listed}
    pairs = []
    for scene in sorted({pair.scene for pair in listed}):
        for poses in chained_poses([pair for pair in listed if pair.scene == scene]):
            pairs += [
                Pair(scene, source, target, invert(poses[target]) @ poses[source])
                for target, source in itertools.combinations(sorted(poses), 2)
                if frozenset((source, target)) not in known
            ]
    return pairs


def chained_poses(links: Sequence[Pair]) -> list[dict[Path, Array]]:
    """Return, for each connected set of scans, their poses in one frame, by the shortest chains."""
    neighbours: dict[Path, list[tuple[Path, Array]]] = {}
    for link in links:
        neighbours.setdefault(link.target_path, []).append((link.source_path, link.truth))
        neighbours.setdefault(link.source_path, []).append((link.target_path, invert(link.truth)))
    components: list[dict[Path, Array]] = []
    for root in neighbours:
        if not any(root in poses for poses in components):
            poses, queue = {root: np.eye(4)}, [root]
            for path in queue:
                for other, step in neighbours[path]:
                    if other not in poses:
                        poses[other] = poses[path] @ step
                        queue.append(other)
            components.append(poses)
    return components


def recording_pairs(name: str, count: int) -> list[Pair]:
    """Return `count` seeded pairs of one of `RECORDINGS`, for the automatic voxel size.

    The number of scans between the two is drawn evenly on a logarithmic scale, so that there are
    easy pairs, hard ones, and some that share nothing.
    """
    folder, rng = DATA / name, np.random.default_rng(0)
    paths, rows = sorted((folder / "scans").iterdir()), np.loadtxt(folder / "reference.tum")
    poses = [rigid(Rotation.from_quat(row[4:]).as_matrix(), row[1:4]) for row in rows]
    pairs = []
    for _ in range(count):
        gap = int(np.exp(rng.uniform(np.log(max(len(paths) / 100, 1)), np.log(len(paths) - 1))))
        i = int(rng.integers(len(paths) - gap))
        truth = invert(poses[i]) @ poses[i + gap]
        pairs.append(Pair(folder.name, paths[i + gap], paths[i], truth, 0.0, *RECORDINGS[name]))
    return pairs
