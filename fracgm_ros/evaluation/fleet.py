"""Many recordings, and many settings: one task for each combination, and where it writes."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from fracgm_ros import __version__
from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.evaluate import EvaluationOptions, Progress, evaluate_recording
from fracgm_ros.evaluation.input_files import content_digest, input_paths
from fracgm_ros.evaluation.result_files import (
    DONE,
    FILES,
    METRICS,
    holds_finished_run,
    write_results,
)
from fracgm_ros.evaluation.summary import SuccessLimits
from fracgm_ros.io.files import one_line

# Runs of one command. Planning takes under a millisecond each, and their reports about 10 GB.
MAX_RUNS = 10_000
# Characters of a folder's name, before anything that tells it from another.
MAX_NAME = 80


@dataclass(frozen=True)
class Task:
    """One recording with one set of options. `swept` holds the values that a sweep gave it."""

    recording: Path
    options: EvaluationOptions
    limits: SuccessLimits
    folder: Path
    swept: dict[str, Any]

    @property
    def sources(self) -> tuple[Path, str, str | None]:
        """The recording, the map and the ground truth."""
        return self.recording, self.options.settings.map, self.options.ground_truth

    def fingerprint(self) -> str:
        """Return what changes if an input's bytes, the options or this package's version do."""
        files = content_digest(input_paths(*self.sources))
        facts = [__version__, str(self.recording), files, asdict(self.options), asdict(self.limits)]
        return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()

    def earlier_outcome(self) -> TaskResult | None:
        """Return the outcome of this very task, if an earlier run has finished it."""
        with suppress(OSError, ValueError):
            is_whole = all((self.folder / name).is_file() for name in FILES[:4])
            if is_whole and (self.folder / DONE).read_text() == self.fingerprint():
                return TaskResult(json.loads((self.folder / METRICS).read_bytes()))
        return None


@dataclass(frozen=True)
class TaskResult:
    """What metrics.json holds of a task; or why there is none, as `failure`."""

    metrics: dict[str, Any] | None = None
    failure: str = ""


def plan(
    recordings: Sequence[Path],
    sweeps: Mapping[str, Sequence[Any]],
    options: EvaluationOptions,
    limits: SuccessLimits,
    out: Path,
) -> list[Task]:
    """Return a task for each recording and each combination of values. Raises ValueError."""
    paths = list(dict.fromkeys(path.resolve() for path in recordings))
    count = len(paths) * math.prod(map(len, sweeps.values()))
    if count > MAX_RUNS:
        raise InputError(
            f"the recordings and --sweep make {count} combinations, past the limit of {MAX_RUNS} "
            "runs; sweep fewer values at a time"
        )
    names, tasks = [_safe(path.name) for path in paths], []
    counts = Counter(name.lower() for name in names)
    combinations = [dict(zip(sweeps, v, strict=True)) for v in itertools.product(*sweeps.values())]
    for path, name in zip(paths, names, strict=True):
        # From the path, so that the name does not depend on the order of the arguments.
        is_taken = counts[name.lower()] > 1 or name.startswith("summary.")
        folder = out.resolve() / (f"{name}-{_digest(path)}" if is_taken else name)
        for swept in combinations:
            settings = options.settings.updated(**swept)
            label = ",".join(f"{key}={value}" for key, value in swept.items())
            part = label if label == _safe(label) else f"{_safe(label)}-{_digest(label)}"
            own = replace(options, settings=settings, mode=swept.get("mode", options.mode))
            tasks.append(Task(path, own, limits, folder / part if swept else folder, swept))
    return tasks


def run_task(task: Task, progress: Progress = lambda *_: True, threads: int = 0) -> TaskResult:
    """Evaluate and write the results. Whatever goes wrong costs this task alone."""
    try:
        fingerprint = task.fingerprint()  # Before the run: an input may change during it.
        evaluation = evaluate_recording(task.recording, task.options, progress, threads)
        if evaluation.is_interrupted and holds_finished_run(task.folder):
            return TaskResult(failure="interrupted; the earlier results are kept")
        done = {} if evaluation.partial else {task.folder / DONE: fingerprint.encode()}
        metrics = write_results(task.folder, evaluation, task.limits, done)
    except Exception as error:
        is_expected = isinstance(error, ValueError | OSError | MemoryError)
        return TaskResult(failure=one_line(error if is_expected else f"internal error: {error!r}"))
    return TaskResult(metrics)


def _safe(name: str) -> str:
    return re.sub(r"[^\w.,=+-]|^[.=+-]", "_", name)[:MAX_NAME] or "_"


def _digest(text: object) -> str:
    return hashlib.sha256(str(text).encode(errors="replace")).hexdigest()[:8]
