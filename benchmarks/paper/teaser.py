"""The real TEASER++, in an environment of its own: its wheel needs Python 3.10 and NumPy 1."""

from __future__ import annotations

import json
import select
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fracgm_ros.geometry import Array, rigid

# (source, target, noise bound, whether to prune) -> (transform, seconds inside TEASER++)
Teaser = Callable[[Array, Array, float, bool], tuple[Array, float]]
# Seconds that its clique search may take; its default is an hour.
CLIQUE_TIME_LIMIT = 10.0
# Seconds after which it is stopped. The time of its scale estimate grows with N to the fourth.
SCALE_TIME_LIMIT = 60.0


@contextmanager
def start_teaser(python: str | None, estimate_scale: bool = False) -> Iterator[Teaser | None]:
    """Yield TEASER++ running in that interpreter, or None if it is not to be had.

    With `estimate_scale`, its transforms are similarities, and a call may raise TimeoutError.
    """
    if not python or not Path(python).is_file():
        yield None
        return
    command = [python, "-I", str(Path(__file__).with_name("teaser_worker.py"))]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as worker:
        answers = worker.stdout
        assert answers is not None

        def solve(source: Array, target: Array, bound: float, prune: bool) -> tuple[Array, float]:
            request = [
                source.tolist(),
                target.tolist(),
                bound,
                prune,
                CLIQUE_TIME_LIMIT,
                estimate_scale,
            ]
            print(json.dumps(request), file=worker.stdin, flush=True)
            if estimate_scale and not select.select([answers], [], [], SCALE_TIME_LIMIT)[0]:
                worker.kill()
                raise TimeoutError(f"TEASER++ was stopped after {SCALE_TIME_LIMIT:.0f} s")
            answer = answers.readline()
            if not answer:
                raise SystemExit(f"TEASER++ ended with status {worker.wait()}")
            rotation, translation, scale, seconds = json.loads(answer)
            # When it finds no clique, its answer is whatever was in memory.
            valid = np.isfinite(translation).all() and np.isclose(np.linalg.det(rotation), 1)
            return rigid(scale * np.array(rotation), translation) if valid else np.eye(4), seconds

        yield solve if answers.readline() else None
