"""One row for each run of a fleet, worst first, beside an earlier run's figures."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.fleet import Task, TaskResult
from fracgm_ros.evaluation.result_files import METRICS, as_text
from fracgm_ros.evaluation.summary import FORMAT_VERSION, unusable
from fracgm_ros.io.files import decode, errors_about, one_line

# Each figure, and whether more of it is better. Time varies too much to be judged.
JUDGED = {"accepted_rate": True, "success_rate": True, "ape_m": False, "rpe_m": False}
FIGURES = (*JUDGED, "latency_ms")
# A change counts from this much of a share; for an error, from this share of it plus this length.
SHARE_TOLERANCE, ERROR_TOLERANCE, LENGTH_TOLERANCE = 0.005, 0.1, 0.001


@dataclass
class Row:
    """A run's `status` is "failed", "not run", "partial" or "ok". Unknown figures are NaN."""

    folder: str
    recording: str
    swept: dict[str, Any]
    status: str
    reason: str
    scans: float
    figures: dict[str, float]
    before: dict[str, float] = field(default_factory=dict)
    change: str = ""  # "worse", "better", "same" or "new"; "" without a baseline

    def badness(self) -> tuple[float, ...]:
        """Return a key that sorts the worst run first."""
        accepted, success, ape = (self.figures[name] for name in list(JUDGED)[:3])
        share = min((value for value in (accepted, success) if math.isfinite(value)), default=0.0)
        error = ape if math.isfinite(ape) else 0.0
        return self.status == "ok", self.change != "worse", share, -error


def read_baseline(folder: Path) -> dict[str, dict[str, Any]]:
    """Return each metrics.json of one run or of a fleet, by its folder. Raises InputError."""
    files = [file for depth in range(3) for file in sorted(folder.glob("*/" * depth + METRICS))]
    if not files:
        raise InputError(f"{folder}: holds no results to compare with: there is no {METRICS}")
    found = {}
    for file in files:
        with errors_about(file):
            try:
                metrics = json.loads(decode(file.read_bytes()))
                version = int(metrics["format_version"])
                # All that a comparison will read.
                _figures(metrics), metrics["settings"].items(), Path(metrics["recording"])
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                raise InputError(f"is truncated, or no result: {one_line(error)}") from error
            if version not in range(1, FORMAT_VERSION + 1):
                raise InputError(f"has format {version}, from a later release")
        found[file.parent.relative_to(folder).as_posix()] = metrics
    return found


def compare_runs(
    outcomes: Sequence[tuple[Task, TaskResult | None]],
    out: Path,
    baseline: Mapping[str, dict[str, Any]] | None,
) -> list[Row]:
    """Return the rows, worst first. A task without an outcome was not run."""
    rows = []
    for task, outcome in outcomes:
        metrics = outcome.metrics if outcome else None
        folder = task.folder.relative_to(out.resolve()).as_posix()
        status, reason = _status(outcome)
        scans = metrics["scans"] if metrics else math.nan
        row = Row(folder, str(task.recording), task.swept, status, reason, scans, _figures(metrics))
        if baseline is not None and status != "not run":
            earlier = _counterpart(row, baseline, is_alone=len(outcomes) == 1)
            row.before = _figures(earlier)
            row.change = _change(row) if earlier else "new"
        rows.append(row)
    return sorted(rows, key=Row.badness)


def format_csv(rows: Sequence[Row]) -> str:
    """Return the text of summary.csv."""
    text, has_baseline = io.StringIO(), any(row.change for row in rows)
    writer = csv.writer(text, lineterminator="\n")
    earlier = [f"baseline_{name}" for name in FIGURES] if has_baseline else []
    head = ["run", "recording", *rows[0].swept, "status", "reason", "scans", *FIGURES]
    writer.writerow(head + ["change"] * has_baseline + earlier)
    for row in rows:
        swept = [v if isinstance(v, int | float) else as_text(str(v)) for v in row.swept.values()]
        names = as_text(row.folder), as_text(row.recording)
        texts = [*names, *swept, row.status, as_text(row.reason)]
        before = [_cell(row.before.get(name, math.nan)) for name in FIGURES]
        cells = [_cell(row.scans), *map(_cell, row.figures.values())]
        writer.writerow(texts + cells + ([row.change, *before] if has_baseline else []))
    return text.getvalue()


def change_of(name: str, now: float, before: float) -> str:
    """Return "better", "worse" or "same" for one figure. One that has gone is worse."""
    if name not in JUDGED or not math.isfinite(before):
        return "same"
    if not math.isfinite(now):
        return "worse" if name == "accepted_rate" else "same"
    tolerance = SHARE_TOLERANCE if JUDGED[name] else ERROR_TOLERANCE * before + LENGTH_TOLERANCE
    if abs(now - before) <= tolerance:
        return "same"
    return "better" if (now > before) == JUDGED[name] else "worse"


def _change(row: Row) -> str:
    changes = {change_of(name, row.figures[name], row.before[name]) for name in JUDGED}
    return next(change for change in ("worse", "better", "same") if change in changes)


def _status(outcome: TaskResult | None) -> tuple[str, str]:
    if outcome is None:
        return "not run", "interrupted; --resume runs it"
    metrics = outcome.metrics
    if metrics is None:
        return "failed", outcome.failure
    if metrics["partial"]:
        return "partial", metrics["partial_reason"]
    fault = unusable(metrics)
    return ("failed", fault) if fault else ("ok", "")


def _figures(metrics: Mapping[str, Any] | None) -> dict[str, float]:
    if not metrics:
        return dict.fromkeys(FIGURES, math.nan)
    nested = [
        (metrics[key] or {}).get(part)
        for key, part in (("ape", "rmse"), ("rpe", "rmse"), ("latency_ms", "median"))
    ]
    values = metrics["accepted_rate"], metrics["success_rate"], *nested
    return {n: math.nan if v is None else float(v) for n, v in zip(FIGURES, values, strict=True)}


def _counterpart(
    row: Row, baseline: Mapping[str, dict[str, Any]], is_alone: bool
) -> dict[str, Any] | None:
    """Return the same run; else the only one of its recording, or the one with its values."""
    if row.folder in baseline:
        return baseline[row.folder]
    for key in (str, lambda path: Path(path).name):
        same = [m for m in baseline.values() if key(m["recording"]) == key(row.recording)]
        if len(same) > 1:
            same = [m for m in same if row.swept and row.swept.items() <= m["settings"].items()]
        if len(same) == 1:
            return same[0]
    return baseline.get(".") if is_alone else None


def _cell(value: float) -> str:
    return f"{value:.6g}" if math.isfinite(value) else ""
