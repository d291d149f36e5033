"""The figures of an evaluation, as metrics.json holds them and as people read them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import dropwhile, groupby
from typing import Any

import numpy as np

from fracgm_ros import __version__
from fracgm_ros.evaluation.evaluate import Evaluation
from fracgm_ros.evaluation.metrics import known, statistics
from fracgm_ros.evaluation.notes import how_often
from fracgm_ros.evaluation.scan_log import ScanResult
from fracgm_ros.geometry import Array

# Rises when a key or column of the result files changes its meaning or goes; not when one is added.
FORMAT_VERSION = 1
# Kinds of rejection that are listed.
MAX_REASONS = 10
# A run is poor unless more than this share of its scans get a pose, and a right one.
POOR_SHARE = 0.5


@dataclass(frozen=True)
class SuccessLimits:
    """A scan is a success if it is accepted and its error is below both."""

    translation: float  # the clouds' unit
    rotation_deg: float


def summarize(evaluation: Evaluation, limits: SuccessLimits) -> dict[str, Any]:
    """Return the content of metrics.json; docs/evaluation.md describes each key."""
    log, inputs, errors = evaluation.log, evaluation.inputs, evaluation.errors
    verdicts = Counter(scan.verdict for scan in log.scans)
    milliseconds = 1e3 * log.column("seconds")
    registered = max(1, int(np.isfinite(milliseconds).sum()))
    outcomes = successes(evaluation, limits)
    outcomes = outcomes[np.isfinite(outcomes)]
    return {
        "format_version": FORMAT_VERSION,
        "fracgm_version": __version__,
        "recording": evaluation.recording,
        "mode": inputs.mode,
        "topic": inputs.source.name,
        "target_topic": inputs.target.name if inputs.target else None,
        "frame": log.frame,
        "partial": bool(evaluation.partial),
        "partial_reason": evaluation.partial or None,
        "scans": len(log.scans),
        "accepted": verdicts["accepted"],
        "accepted_rate": verdicts["accepted"] / max(1, len(log.scans)),
        "verdicts": dict(verdicts),
        "rejections": _rejections(evaluation),
        "ground_truth": evaluation.truth_name or None,
        "ground_truth_error": evaluation.truth_fault or None,
        "compared": int(np.isfinite(errors.ape[:, 0]).sum()) if errors else 0,
        "ape": _error_figures(errors.ape) if errors else None,
        "ape_from_origin": _error_figures(errors.ape_from_origin) if errors else None,
        "ape_unaligned": _error_figures(errors.ape_unaligned) if errors else None,
        "truth_has_orientation": errors.has_orientation if errors else None,
        "rpe": _error_figures(errors.rpe) if errors else None,
        "success_rate": float(outcomes.mean()) if len(outcomes) else None,
        "success_limits": asdict(limits),
        "path_length": _path_length(evaluation),
        "localization": _localization(evaluation),
        **_mapping(evaluation),
        "overlap": statistics(log.column("overlap")),
        "latency_ms": statistics(milliseconds),
        "stage_ms": {name: 1e3 * total / registered for name, total in log.stage_seconds.items()},
        "notes": evaluation.notes,
        "settings": asdict(evaluation.settings) | {"body_box": [*evaluation.settings.body_box]},
    }


def _mapping(evaluation: Evaluation) -> dict[str, Any]:
    if (found := evaluation.log.finished_map) is None:
        return {}
    counts = {"key_frames": len(found.frames), "loops": len(found.loops), "pieces": found.pieces}
    grid = {"up": found.up, "resolution": found.drawn.grid.resolution, "faults": found.drawn.faults}
    return {"mapping": counts | grid}


def unusable(summary: dict[str, Any]) -> str | None:
    """Return why the figures of a run say nothing, if they do."""
    if summary["verdicts"].keys() <= {"unreadable", "unpaired"}:
        return f"no scan could be registered: {summary['rejections'][0]['reason']}"
    fault: str | None = summary["ground_truth_error"]
    return fault


def shortfall(summary: dict[str, Any]) -> str | None:
    """Return why a run is poor, if it is."""
    if summary["accepted_rate"] <= POOR_SHARE and summary["rejections"]:
        reason = summary["rejections"][0]["reason"]
        return f"only {summary['accepted']} of {summary['scans']} scans got a pose: {reason}"
    if (success := summary["success_rate"]) is not None and success <= POOR_SHARE:
        return f"only {success:.1%} of the scans are within the limits of a success"
    return None


def successes(evaluation: Evaluation, limits: SuccessLimits) -> Array:
    """Return (N,): 1 for a success, 0 for a wrong or missing pose, NaN without a truth for it."""
    outcomes = np.full(len(evaluation.log.scans), np.nan)
    if evaluation.errors is None or evaluation.true_poses is None:
        return outcomes
    is_sequential = evaluation.log.mode == "sequential"
    if is_sequential and not evaluation.errors.has_orientation:
        return outcomes
    distance, angle = (evaluation.errors.rpe if is_sequential else evaluation.errors.ape).T
    judged = np.isfinite(distance)
    outcomes[judged] = ((distance < limits.translation) & ~(angle >= limits.rotation_deg))[judged]
    due = known(evaluation.true_poses) | np.isnan(evaluation.log.stamps())
    outcomes[due & ~known(evaluation.log.poses())] = 0
    return outcomes


def headline(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Return the main figures as (name, value, detail), for the terminal and the report."""
    accepted = f"{summary['accepted']} of {summary['scans']} scans"
    rows = [("Accepted", f"{summary['accepted_rate']:.1%}", accepted)]
    if summary["success_rate"] is not None:
        angle = " and {rotation_deg:g} deg" if summary["truth_has_orientation"] else ""
        within = f"within {{translation:g}} m{angle} of the truth"
        within = within.format(**summary["success_limits"])
        rows.append(("Success", f"{summary['success_rate']:.1%}", within))
    aligned = " after alignment" if summary["mode"] in ("sequential", "localize", "map") else ""
    for key, title, how in (
        ("ape", "APE", aligned),
        ("ape_unaligned", "Unaligned", ""),
        ("rpe", "RPE", ""),
    ):
        if figures := summary[key]:
            turn = f"and {angles['rmse']:.3f} deg " if (angles := figures["rotation_deg"]) else ""
            detail = f"{turn}RMSE{how}; worst {figures['max']:.3f} m"
            rows.append((title, f"{figures['rmse']:.3f} m", detail))
    if summary["path_length"] is not None:
        rows.append(("Path", f"{summary['path_length']:.1f} m", "as estimated"))
    if (found := summary["localization"]) and found["first_fix_scan"] is not None:
        rows.append(
            ("Found", f"{found['first_fix_s']:.1f} s", f"at scan {found['first_fix_scan']}")
        )
        lost = found["lost"]
        stretches = ", ".join(scan_span(first, last) for first, last in lost[:MAX_REASONS])
        noun = "scan" if len(lost) == 1 and lost[0][0] == lost[0][1] else "scans"
        rows.append(("Lost", how_often(len(lost)), stretches and f"{noun} {stretches}"))
    if made := summary.get("mapping"):
        rows.append(("Loops", str(made["loops"]), f"among {made['key_frames']} key frames"))
    if latency := summary["latency_ms"]:
        detail = f"median; 99% under {latency['p99']:.1f} ms"
        rows.append(("Latency", f"{latency['median']:.1f} ms", detail))
    return rows


def scan_span(first: int, last: int) -> str:
    """Return "3" or "3 to 7"."""
    return f"{first} to {last}" if last > first else str(first)


def lost_stretches(scans: Sequence[ScanResult]) -> list[list[int]]:
    """Return the first and last scan of each stretch in which a track that had a pose was lost."""
    stretches = []
    tracked = dropwhile(lambda scan: scan.pose is None, scans)
    for has_pose, group in groupby(tracked, lambda scan: scan.pose is not None):
        members = list(group)
        if not has_pose and any(scan.is_lost for scan in members):
            stretches.append([members[0].number, members[-1].number])
    return stretches


def kind_of(reason: str) -> str:
    """Return what two reasons share if they differ only in numbers."""
    return re.sub(r"[-+]?\d[\d.e]*", "", reason)


def _error_figures(errors: Array | None) -> dict[str, Any] | None:
    if errors is None:
        return None
    distance = statistics(errors[:, 0])
    return {**distance, "rotation_deg": statistics(errors[:, 1])} if distance else None


def _path_length(evaluation: Evaluation) -> float | None:
    if evaluation.log.mode != "sequential":
        return None
    poses = evaluation.log.poses()
    steps = np.linalg.norm(np.diff(poses[known(poses), :3, 3], axis=0), axis=1)
    return float(steps[np.diff(evaluation.log.column("segment")[known(poses)]) == 0].sum())


def _localization(evaluation: Evaluation) -> dict[str, Any] | None:
    """Return the time to the first fix, and the first and last scan of each later lost stretch."""
    scans = evaluation.log.scans
    if evaluation.log.mode != "localize":
        return None
    first = next((scan for scan in scans if scan.pose is not None), None)
    if first is None:
        return {"first_fix_scan": None, "first_fix_s": None, "lost": []}
    stretches = lost_stretches(scans)
    start = next(scan.stamp for scan in scans if np.isfinite(scan.stamp))
    return {"first_fix_scan": first.number, "first_fix_s": first.stamp - start, "lost": stretches}


def _rejections(evaluation: Evaluation) -> list[dict[str, Any]]:
    """Return the commonest kinds of reason, with an example: a kind differs only in numbers."""
    kinds: dict[str, dict[str, Any]] = {}
    for scan in evaluation.log.scans:
        if scan.verdict != "accepted":
            kind = kind_of(scan.reason)
            kinds.setdefault(kind, {"scans": 0, "reason": scan.reason})["scans"] += 1
    return sorted(kinds.values(), key=lambda kind: -kind["scans"])[:MAX_REASONS]
