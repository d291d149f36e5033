"""3DMatch by scene (the paper's Table II): FPFH matches, the maximum clique, then each solver."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.datasets import Pair, load_pairs
from benchmarks.paper.baselines import fgr, ransac
from benchmarks.paper.report import Bench
from benchmarks.tables import print_table
from fracgm_ros import register_correspondences, solve_registration
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.consensus.graph import compatibility_graph
from fracgm_ros.consensus.max_clique import maximum_clique
from fracgm_ros.features.keypoints import keypoints_of
from fracgm_ros.features.matching import match
from fracgm_ros.geometry import Array, pose_error
from fracgm_ros.settings import Settings

NOISE_BOUND = 0.1  # metres
RANSAC_ITERATIONS = 10_000
CLIQUE_SECONDS = 1.0
MAX_MATCHES = 5000
# The paper's name of each scene, by a part of its folder's name.
SCENES = {"Kitchen": "redkitchen", "Home 1": "home_at", "Hotel 1": "hotel_uc", "MIT Lab": "mit_lab"}


def indoor(bench: Bench) -> None:
    """Recall and mean errors on 3DMatch: as many pairs of each scene as runs, evenly spaced."""
    pairs = load_pairs("3DMatch")
    outcomes = defaultdict(list)  # per solver and pair: degrees, metres, whether it is right
    scenes, proven = [], []
    for scene, key in SCENES.items():
        for pair in _spread([pair for pair in pairs if key in pair.scene], bench.runs):
            transforms, clique_proven = _solve(pair, bench)
            for name, transform in transforms.items():
                outcomes[name].append(
                    (*pose_error(transform, pair.truth), pair.is_right(transform))
                )
            scenes.append(scene)
            proven.append(clique_proven)

    groups = [*(np.array(scenes) == scene for scene in SCENES), np.ones(len(scenes), bool)]
    results = {name: np.array(values) for name, values in outcomes.items()}
    tables = (("Mean rotation error (°)", "{:.1f}"), ("Mean translation error (m)", "{:.2f}"))
    for column, (title, style) in enumerate((*tables, ("Recall", "{:.1%}"))):
        means = {name: [r[group, column].mean() for group in groups] for name, r in results.items()}
        print_table(title, [*SCENES, "all"], means, style)
    right = {name: r[r[:, 2] > 0, :2].mean(axis=0) for name, r in results.items()}
    print_table("Mean error of the successes", ["rotation (°)", "translation (m)"], right, "{:.3f}")
    print(f"{sum(proven)} of {len(proven)} cliques were proven within {CLIQUE_SECONDS:g} s.\n")


def _spread(pairs: Sequence[Pair], count: int) -> list[Pair]:
    count = min(count, len(pairs))
    return [pairs[index * len(pairs) // count] for index in range(count)]


def match_features(pair: Pair) -> tuple[Array, Array]:
    """Return the (M, 3) ends of the nearest-neighbour matches of every voxel's FPFH."""
    points, descriptors = [], []
    for cloud in (pair.source, pair.target):
        pyramid = Scan(cloud, Settings()).pyramid(pair.voxel_size)
        keypoints = keypoints_of(pyramid, 0, True)
        points.append(keypoints.surfels[:, :3] + pyramid.centre)
        descriptors.append(keypoints.descriptors)
    rows = match(*descriptors, MAX_MATCHES, threads=0)
    return points[0][rows[:, 0]], points[1][rows[:, 1]]


def _solve(pair: Pair, bench: Bench) -> tuple[dict[str, Array], bool]:
    """Return every solver's transform for one pair, and whether its clique is proven."""
    source, target = match_features(pair)
    graph = compatibility_graph(source, target, NOISE_BOUND, threads=0)
    members, proven = maximum_clique(graph, CLIQUE_SECONDS)

    solvers: dict[str, Callable[[Array, Array], Array]] = {
        "RANSAC-10K": lambda a, b: ransac(a, b, NOISE_BOUND, RANSAC_ITERATIONS),
        "FGR": lambda a, b: fgr(a, b, NOISE_BOUND),
    }
    if teaser := bench.teaser:
        solvers["TEASER++"] = lambda a, b: teaser(a, b, NOISE_BOUND, True)[0]
    solve = partial(solve_registration, noise_bound=NOISE_BOUND)
    solvers["FracGM linear"] = lambda a, b: solve(a, b, method="linear").transform
    solvers["FracGM"] = lambda a, b: solve(a, b).transform
    found = {name: run(source[members], target[members]) for name, run in solvers.items()}
    # The default pipeline starts from the same matches, but prunes them its own way.
    found["register_correspondences"] = register_correspondences(
        source, target, NOISE_BOUND
    ).transform
    return found, proven
