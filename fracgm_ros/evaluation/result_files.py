"""The folder that an evaluation writes."""

from __future__ import annotations

import csv
import io
import json
import math
import os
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
from fracgm_ros.io.files import errors_about, one_line, write_whole
from fracgm_ros.io.trajectories import format_stamp, format_tum

REPORT, TRUTH, PARAMETERS = "report.html", "truth_at_scans.tum", "parameters_used.yaml"
METRICS = "metrics.json"
FILES = ("trajectory.tum", "scans.csv", METRICS, REPORT, TRUTH, PARAMETERS)
# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA_MARKS = ("=", "+", "-", "@")


def check_folder(folder: Path, recording: Path, truth: str | None, overwrite: bool) -> None:
    """Refuse, before any work, a folder that cannot or must not take the results."""
    with errors_about(folder):
        place = folder.resolve()
        if place.is_relative_to(recording.resolve()):
            raise InputError("is in the recording, which is never written to; choose another --out")
        if truth and Path(truth).resolve() in [place / name for name in FILES]:
            raise InputError(f"the results would replace {truth}; choose another --out")
        existing = next(path for path in (place, *place.parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"cannot take the results: {existing} is not a writable folder")
        if not overwrite and (found := [name for name in FILES if (place / name).exists()]):
            raise InputError(
                f"earlier results exist ({found[0]}); pass --overwrite, or choose another --out"
            )


def write_results(folder: Path, evaluation: Evaluation, limits: SuccessLimits) -> dict[str, Any]:
    """Write all result files, and return what metrics.json holds."""
    summary = summarize(evaluation, limits)
    stamps = evaluation.log.stamps()
    mark = f"# partial: {one_line(evaluation.partial)}\n" if evaluation.partial else ""
    texts = {
        "trajectory.tum": mark + _tum(stamps, evaluation.log.poses()),
        "scans.csv": _scans_csv(evaluation, limits),
        METRICS: json.dumps(summary, indent=2, allow_nan=False) + "\n",
        REPORT: render_report(evaluation, summary),
        PARAMETERS: yaml.safe_dump({"/**": {"ros__parameters": summary["settings"]}}),
    }
    if evaluation.true_poses is not None:
        texts[TRUTH] = _tum(stamps, evaluation.true_poses)
    for name, text in texts.items():
        write_whole(folder / name, text.encode(errors="replace"))
    if TRUTH not in texts:
        (folder / TRUTH).unlink(missing_ok=True)  # It would belong to an overwritten run.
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
