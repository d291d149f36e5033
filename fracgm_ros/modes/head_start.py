"""On a first start, has the solver's kernels compiled while this process compiles the features'."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np

from fracgm_ros.compute.second_process import compiling_meanwhile
from fracgm_ros.consensus.max_clique import maximum_clique
from fracgm_ros.registration.correspondences import register_rows
from fracgm_ros.settings import Settings

# A ring of five vertices, as bitset rows: the smallest graph whose maximum clique takes a search.
_RING = [[0b10010], [0b00101], [0b01010], [0b10100], [0b01001]]


def head_start(settings: Settings) -> AbstractContextManager[None]:
    """Return the context for a first registration of clouds. On a warm cache it does nothing."""
    return compiling_meanwhile(run_solver_kernels, settings.threads)


def run_solver_kernels() -> None:
    """Run each kernel that leads from matches to a pose, in the order that registration does."""
    source = np.random.default_rng(0).uniform(-1, 1, (120, 3))
    target = np.vstack([source[:20], source[:19:-1]])  # 20 rows are right.
    for pruning, method in ("greedy", "rigid"), ("none", "linear"):
        register_rows(source, target, Settings(noise_bound=0.1, pruning=pruning, method=method))
    maximum_clique(np.array(_RING, np.uint64), time_limit=0.0)
