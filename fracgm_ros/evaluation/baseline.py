"""Earlier results to compare with."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.result_files import METRICS, TABLE
from fracgm_ros.evaluation.summary import FORMAT_VERSION
from fracgm_ros.io.files import decode, errors_about, one_line

FIGURES = ("accepted_rate", "success_rate", "ape_m", "rpe_m", "latency_ms")


@dataclass(frozen=True)
class Baseline:
    """The results of one run or of a fleet, by each run's folder.

    Attributes:
        files: all that were read.
        runs: what each metrics.json holds.
        unfinished: why a run is partial, or was never completed.
    """

    files: list[Path]
    runs: dict[str, dict[str, Any]]
    unfinished: dict[str, str]

    def counterpart(
        self, folder: str, recording: str, swept: Mapping[str, Any], is_alone: bool
    ) -> str | None:
        """Return the same run; else the only one of its recording, or the one with its values."""
        runs = self.runs
        if folder in runs or folder in self.unfinished:
            return folder
        for key in (str, lambda path: Path(path).name):
            same = [name for name in runs if key(runs[name]["recording"]) == key(recording)]
            if len(same) > 1:
                same = [n for n in same if swept and swept.items() <= runs[n]["settings"].items()]
            if len(same) == 1:
                return same[0]
        return "." if is_alone and "." in runs else None


def read_baseline(folder: Path) -> Baseline:
    """Return the results in a folder. Raises InputError."""
    files = [file for depth in range(3) for file in sorted(folder.glob("*/" * depth + METRICS))]
    if not files:
        raise InputError(f"{folder}: holds no results to compare with: there is no {METRICS}")
    runs = {file.parent.relative_to(folder).as_posix(): _read_metrics(file) for file in files}
    unfinished = {
        name: f"it covers only a part of its recording ({metrics.get('partial_reason')})"
        for name, metrics in runs.items()
        if metrics.get("partial")
    }
    # A run that was not done has no results, or still has those of the time before.
    with suppress(OSError, InputError, csv.Error, KeyError):
        for row in csv.DictReader(decode((folder / TABLE).read_bytes()).splitlines()):
            is_stale = row["status"] == "failed" and not row["scans"] and row["run"] in runs
            if row["status"] == "not run" or is_stale:
                unfinished[row["run"]] = f"its status in {TABLE} is {row['status']!r}"
    return Baseline([*files, folder / TABLE], runs, unfinished)


def figures_of(metrics: Mapping[str, Any] | None) -> dict[str, float]:
    """Return the `FIGURES` of a run; NaN for those that it lacks."""
    if not metrics:
        return dict.fromkeys(FIGURES, math.nan)
    nested = [
        (metrics[key] or {}).get(part)
        for key, part in (("ape", "rmse"), ("rpe", "rmse"), ("latency_ms", "median"))
    ]
    values = metrics["accepted_rate"], metrics["success_rate"], *nested
    return {n: math.nan if v is None else float(v) for n, v in zip(FIGURES, values, strict=True)}


def _read_metrics(file: Path) -> dict[str, Any]:
    with errors_about(file):
        try:
            metrics: dict[str, Any] = json.loads(decode(file.read_bytes()))
            version = int(metrics["format_version"])
            # All that a comparison will read.
            figures_of(metrics), metrics["settings"].items(), Path(metrics["recording"])
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"is truncated, or no result: {one_line(error)}") from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"has format {version}, from a later release")
    return metrics
