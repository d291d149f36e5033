"""The folder that an evaluation writes."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.evaluate import Evaluation
from fracgm_ros.evaluation.metrics import known
from fracgm_ros.evaluation.report import render_report
from fracgm_ros.evaluation.summary import SuccessLimits, successes, summarize
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import one_line
from fracgm_ros.io.outputs import ProtectedPaths, write_together
from fracgm_ros.io.trajectories import format_stamp, format_tum

REPORT, TRUTH, PARAMETERS = "report.html", "truth_at_scans.tum", "parameters_used.yaml"
METRICS = "metrics.json"
FILES = ("trajectory.tum", "scans.csv", METRICS, REPORT, TRUTH, PARAMETERS)
# Of a fleet: its summary, and in each whole run's folder the digest of what was evaluated.
TABLE, PAGE, DONE = "summary.csv", "summary.html", ".done"
# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA_MARKS = ("=", "+", "-", "@")


def check_folder(folder: Path, inputs: ProtectedPaths, overwrite: bool) -> None:
    """Refuse, before any work, a folder that cannot or must not take the results."""
    for name in FILES:
        inputs.check_output(folder / name)
    if not overwrite and (found := [name for name in FILES if (folder / name).exists()]):
        raise InputError(
            f"{folder}: earlier results exist ({found[0]}); pass --overwrite, or choose another "
            "--out"
        )


def holds_finished_run(folder: Path) -> bool:
    """Return whether a folder has results that cover their whole recording."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return not json.loads((folder / METRICS).read_bytes())["partial"]
    return False


def write_results(
    folder: Path,
    evaluation: Evaluation,
    limits: SuccessLimits,
    others: Mapping[Path, bytes] | None = None,
) -> dict[str, Any]:
    """Write all result files and the `others`, or none. Return what metrics.json holds."""
    summary = summarize(evaluation, limits)
    stamps = evaluation.log.stamps()
    mark = f"# partial: {one_line(evaluation.partial)}\n" if evaluation.partial else ""
    texts = {
        "trajectory.tum": mark + _tum(stamps, evaluation.log.poses()),
        "scans.csv": _scans_csv(evaluation, limits),
        REPORT: render_report(evaluation, summary),
        PARAMETERS: yaml.safe_dump({"/**": {"ros__parameters": summary["settings"]}}),
    }
    if evaluation.true_poses is not None:
        texts[TRUTH] = _tum(stamps, evaluation.true_poses)
    texts[METRICS] = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    contents: dict[Path, bytes | None] = {
        folder / name: text.encode(errors="replace") for name, text in texts.items()
    }
    contents.update(others or {})
    for name in TRUTH, DONE:  # They would belong to the run before.
        contents.setdefault(folder / name, None)
    write_together(contents)
    return summary


def _tum(stamps: Array, poses: Array) -> str:
    rows = known(poses) & np.isfinite(stamps)
    return format_tum(stamps[rows], poses[rows])


def _scans_csv(evaluation: Evaluation, limits: SuccessLimits) -> str:
    log, errors = evaluation.log, evaluation.errors
    ape, rpe = (errors.ape, errors.rpe) if errors else np.full((2, len(log.scans), 2), np.nan)
    numbers = {
        "success": successes(evaluation, limits),
        "ape_m": ape[:, 0],
        "ape_deg": ape[:, 1],
        "rpe_m": rpe[:, 0],
        "rpe_deg": rpe[:, 1],
        "time_ms": 1e3 * log.column("seconds"),
        **{n: log.column(n) for n in ("confidence", "overlap", "rmse", "voxel_size", "points")},
    }
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["scan", "stamp", "source", "verdict", "reason", *numbers])
    for scan, *values in zip(log.scans, *numbers.values(), strict=True):
        stamp = format_stamp(scan.stamp) if math.isfinite(scan.stamp) else ""
        texts = [scan.file or evaluation.inputs.source.name, scan.verdict, scan.reason]
        cells = [f"{value:.8g}" if math.isfinite(value) else "" for value in values]
        writer.writerow([scan.number, stamp, *map(as_text, texts), *cells])
    return text.getvalue()


def as_text(text: str) -> str:
    """Return a user's text as a cell that no spreadsheet runs."""
    text = one_line(text) if text else ""
    return f"'{text}" if text.startswith(_FORMULA_MARKS) else text
