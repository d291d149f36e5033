"""One row for each run of a fleet, worst first, beside an earlier run's figures."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fracgm_ros.evaluation.baseline import FIGURES, Baseline, figures_of
from fracgm_ros.evaluation.fleet import Task, TaskResult
from fracgm_ros.evaluation.result_files import as_text
from fracgm_ros.evaluation.summary import shortfall, unusable

# Each figure, and whether more of it is better. Time varies too much to be judged.
JUDGED = {"accepted_rate": True, "success_rate": True, "ape_m": False, "rpe_m": False}
# A change counts from this much of a share; for an error, from this share of it plus this length.
SHARE_TOLERANCE, ERROR_TOLERANCE, LENGTH_TOLERANCE = 0.005, 0.1, 0.001


@dataclass
class Row:
    """A run's `status` is "failed", "not run", "partial", "poor" or "ok".

    Unknown figures are NaN. `baseline_fault` says why the earlier run is unfinished, if it is.
    """

    folder: str
    recording: str
    swept: dict[str, Any]
    status: str
    reason: str
    scans: float
    figures: dict[str, float]
    before: dict[str, float] = field(default_factory=dict)
    change: str = ""  # "worse", "better", "same" or "new"; "" without a baseline
    baseline_fault: str = ""

    @property
    def is_complete(self) -> bool:
        """Whether the run has figures for all of its recording."""
        return self.status in ("ok", "poor")

    def badness(self) -> tuple[float, ...]:
        """Return a key that sorts the worst run first."""
        accepted, success, ape = (self.figures[name] for name in list(JUDGED)[:3])
        share = min((value for value in (accepted, success) if math.isfinite(value)), default=0.0)
        error = ape if math.isfinite(ape) else 0.0
        return self.is_complete, self.status == "ok", self.change != "worse", share, -error


def compare_runs(
    outcomes: Sequence[tuple[Task, TaskResult | None]],
    out: Path,
    baseline: Baseline | None,
) -> list[Row]:
    """Return the rows, worst first. A task without an outcome was not run."""
    rows = []
    for task, outcome in outcomes:
        metrics = outcome.metrics if outcome else None
        folder = task.folder.relative_to(out.resolve()).as_posix()
        status, reason = _status(outcome)
        scans = metrics["scans"] if metrics else math.nan
        figures = figures_of(metrics)
        row = Row(folder, str(task.recording), task.swept, status, reason, scans, figures)
        if baseline is not None and status != "not run":
            name = baseline.counterpart(folder, row.recording, row.swept, len(outcomes) == 1) or ""
            row.before = figures_of(baseline.runs.get(name))
            row.change = _change(row) if name in baseline.runs else "new"
            if name in baseline.unfinished:
                row.baseline_fault = f"the baseline is unfinished: {baseline.unfinished[name]}"
                row.reason = "; ".join(filter(None, [row.reason, row.baseline_fault]))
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
    if fault := unusable(metrics):
        return "failed", fault
    return ("poor", fault) if (fault := shortfall(metrics)) else ("ok", "")


def _cell(value: float) -> str:
    return f"{value:.6g}" if math.isfinite(value) else ""
