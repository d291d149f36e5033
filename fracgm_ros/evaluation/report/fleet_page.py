"""The page that compares many runs. Every text of the user's passes through `escape`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from html import escape
from string import Template
from urllib.parse import quote

from fracgm_ros import __version__
from fracgm_ros.evaluation.comparison import Row, change_of
from fracgm_ros.evaluation.report.page import resource
from fracgm_ros.evaluation.result_files import REPORT

# Each figure's title and format.
_COLUMNS = {
    "accepted_rate": ("Accepted", "{:.1%}"),
    "success_rate": ("Success", "{:.1%}"),
    "ape_m": ("APE (m)", "{:.3f}"),
    "rpe_m": ("RPE (m)", "{:.3f}"),
    "latency_ms": ("Time (ms)", "{:.1f}"),
}


def render_summary(rows: Sequence[Row], baseline: str | None) -> str:
    """Return the page for rows that are sorted worst first."""
    counts = {"Runs": len(rows), "Not ok": sum(row.status != "ok" for row in rows)}
    if baseline:
        changes = Counter(row.change for row in rows)
        counts.update(Worse=changes["worse"], Better=changes["better"])
    titles = ["Run", "Scans", *(title for title, _ in _COLUMNS.values()), "Status"]
    against = f" · compared with {baseline}, whose figures are the small ones" if baseline else ""
    return Template(resource("summary.html")).substitute(
        subtitle=escape(f"worst first{against}"),
        figures="".join(f"<div><dt>{k}</dt><dd><b>{v}</b></dd></div>" for k, v in counts.items()),
        head="".join(f"<th>{title}</th>" for title in titles),
        rows="".join(map(_row, rows)),
        version=__version__,
        style=resource("style.css"),
    )


def _row(row: Row) -> str:
    name, has_report = escape(row.folder), math.isfinite(row.scans)
    link = (
        f'<a href="./{quote(row.folder, errors="replace")}/{REPORT}">{name}</a>'
        if has_report
        else name
    )
    status = ", ".join(filter(None, [row.status, row.change])) + (
        f": {row.reason}" if row.reason else ""
    )
    cells = [
        f'<td class="run">{link}<small>{escape(row.recording)}</small></td>',
        f"<td>{_number('{:.0f}', row.scans)}</td>",
        *(_figure(row, figure) for figure in _COLUMNS),
        f'<td class="{row.change if row.status == "ok" else "worse"}">{escape(status)}</td>',
    ]
    return f"<tr>{''.join(cells)}</tr>"


def _figure(row: Row, name: str) -> str:
    now, before, style = row.figures[name], row.before.get(name, math.nan), _COLUMNS[name][1]
    earlier = f"<small>{_number(style, before)}</small>" if math.isfinite(before) else ""
    return f'<td class="{change_of(name, now, before)}">{_number(style, now)}{earlier}</td>'


def _number(style: str, value: float) -> str:
    return style.format(value) if math.isfinite(value) else "–"
