"""Puts the report together. Every text of the user's passes through `escape`."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from fracgm_ros.evaluation.evaluate import Evaluation
from fracgm_ros.evaluation.metrics import known
from fracgm_ros.evaluation.report.charts import Line, plan_chart, scan_chart
from fracgm_ros.evaluation.report.imu_charts import imu_charts
from fracgm_ros.evaluation.report.map_view import map_attributes
from fracgm_ros.evaluation.summary import POOR_SHARE, headline, kind_of, scan_span
from fracgm_ros.geometry import Array
from fracgm_ros.io.trajectories import format_stamp
from fracgm_ros.mapping.grid.drawing import UNFIT
from fracgm_ros.mapping.picture import picture_of

# Rows of rejected scans; scans.csv has them all.
MAX_LISTED = 200


def render_report(evaluation: Evaluation, summary: dict[str, Any]) -> str:
    """Return the page for an evaluation and its `summarize`d figures."""
    script = resource("viewer.js")
    topics = " against ".join(filter(None, [summary["topic"], summary["target_topic"]]))
    truth = (
        f"ground truth {summary['ground_truth']}" if summary["ground_truth"] else "no ground truth"
    )
    stages = [(name, f"{value:.2f}") for name, value in summary["stage_ms"].items()]
    return Template(resource("page.html")).substitute(
        name=escape(Path(evaluation.recording).resolve().name),
        subtitle=escape(f"{topics} · {summary['mode']} mode · {truth}"),
        notices=_notices(evaluation, summary),
        figures="".join(
            f"<div><dt>{name}</dt><dd><b>{value}</b>{detail}</dd></div>"
            for name, value, detail in headline(summary)
        ),
        plan=_plan(evaluation),
        trajectory=_trajectory(evaluation),
        charts="".join(
            f"<section><h2>{t}</h2>{chart}</section>" for t, chart in _charts(evaluation)
        ),
        map_title="Track on the map" if evaluation.log.prior_map else "Merged map",
        map_data=map_attributes(evaluation),
        rejections=_rejections(evaluation, summary),
        stages=_table(["Stage", "Mean (ms)"], stages),
        settings=_table(["Parameter", "Value"], summary["settings"].items()),
        version=summary["fracgm_version"],
        style=resource("style.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def resource(name: str) -> str:
    """Return the text of one of the report's own files."""
    return (files("fracgm_ros.evaluation.report") / name).read_text(encoding="utf-8")


def _notices(evaluation: Evaluation, summary: dict[str, Any]) -> str:
    alarms = [
        f"{title}: {cause}."
        for title, cause in (
            ("Partial result", evaluation.partial),
            ("Not compared", evaluation.truth_fault),
        )
        if cause
    ]
    if summary["accepted_rate"] <= POOR_SHARE and summary["rejections"]:
        alarms.append(f"Many scans got no pose: {summary['rejections'][0]['reason']}")
    notes = [("alarm" if UNFIT in text else "note", text) for text in evaluation.notes]
    notices = [("alarm", text) for text in alarms] + notes
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for kind, text in notices)


def _plan(evaluation: Evaluation) -> str:
    if (found := evaluation.log.finished_map) is None:
        return ""
    keys = '<span class="key estimate">path</span><span class="key second">loops</span>'
    source = f"data:image/png;base64,{base64.b64encode(picture_of(found)).decode()}"
    return (
        f'<section class="wide"><h2>Map and loops</h2><p class="legend">{keys}</p>'
        f'<img alt="The map from above" src="{source}"></section>'
    )


def _trajectory(evaluation: Evaluation) -> str:
    paths = [("estimate", "estimate", evaluation.log.poses())]
    if evaluation.errors:
        is_moved = evaluation.log.mode in ("sequential", "localize")
        label = "ground truth, moved onto the estimate" if is_moved else "ground truth"
        paths.insert(0, (label, "truth", evaluation.errors.truth))
    return plan_chart([Line(label, style, p[:, 0, 3], p[:, 1, 3]) for label, style, p in paths])


def _charts(evaluation: Evaluation) -> Iterable[tuple[str, str]]:
    log, errors = evaluation.log, evaluation.errors
    numbers = np.arange(len(log.scans))
    failed = numbers[~known(log.poses())]

    def chart(series: dict[str, Array], unit: str, top: float | None = None) -> str:
        styled = zip(series.items(), ("estimate", "second"), strict=False)
        lines = [
            Line(label, style, numbers, y) for (label, y), style in styled if np.isfinite(y).any()
        ]
        return scan_chart(lines, unit, failed, top) if lines else '<p class="empty">No data.</p>'

    if errors:
        for column, (title, unit) in enumerate([("Position", "m"), ("Rotation", "deg")]):
            series = {
                "absolute (APE)": errors.ape[:, column],
                "per step (RPE)": errors.rpe[:, column],
            }
            yield f"{title} error", chart(series, unit)
    shares = {name: 100 * log.column(name) for name in ("overlap", "confidence")}
    yield "Overlap and confidence", chart(shares, "%", top=104)
    yield from imu_charts(log, failed)
    yield "Time per scan", chart({"pipeline": 1e3 * log.column("seconds")}, "ms")


def _rejections(evaluation: Evaluation, summary: dict[str, Any]) -> str:
    """Return one row for each run of scans that were rejected for one kind of reason."""
    groups = groupby(evaluation.log.scans, lambda scan: (scan.verdict, kind_of(scan.reason)))
    runs = [list(scans) for (verdict, _), scans in groups if verdict != "accepted"]
    if not runs:
        return '<p class="empty">None.</p>'
    rows = [
        (
            scan_span(run[0].number, run[-1].number),
            run[0].file or format_stamp(run[0].stamp).replace("nan", ""),
            run[0].verdict,
            run[0].reason,
        )
        for run in runs[:MAX_LISTED]
    ]
    first = "First file" if runs[0][0].file else "First stamp"
    listing = _table(["Scans", first, "Verdict", "Reason, of the first"], rows)
    if len(runs) <= MAX_LISTED:
        return listing
    kinds = [(kind["scans"], kind["reason"]) for kind in summary["rejections"]]
    rest = f"<p>The first {MAX_LISTED} of {len(runs)} rows; scans.csv has them all.</p>"
    return _table(["Scans", "Commonest reasons"], kinds) + rest + listing


def _table(names: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in names)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'
