"""What viewer.js draws: the map, the path, and where the track began, was found and was lost."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator
from html import escape

import numpy as np

from fracgm_ros.cloud.planar import FLATNESS
from fracgm_ros.evaluation.evaluate import Evaluation
from fracgm_ros.evaluation.merged_map import MAP_POINTS
from fracgm_ros.evaluation.metrics import known
from fracgm_ros.evaluation.summary import lost_stretches
from fracgm_ros.geometry import Array

# The view's cube holds this share of the map's points, so that a stray one does not shrink it.
MAP_PERCENTILE = 99.5
INT16_MAX = 32767


def map_attributes(evaluation: Evaluation) -> str:
    """Return the canvas's attributes. Points are base64 of int16 x, y, z in a cube around all."""
    log = evaluation.log
    points = log.prior_map.downsampled(MAP_POINTS) if log.prior_map else log.merged_map.points
    (placed,) = np.nonzero(known(log.poses()))
    path, losses = log.poses()[placed, :3, 3], lost_stretches(log.scans)
    centre, radius = _cube_around(points, path)

    def encoded(positions: Array) -> str:
        scaled = (positions - centre) / radius
        inside = scaled[(np.abs(scaled) <= 1).all(axis=1)]
        return base64.b64encode((INT16_MAX * inside).astype("<i2").tobytes()).decode()

    # No line joins the poses on both sides of a loss or a restart.
    restarts = np.flatnonzero(np.diff(log.column("segment")[placed])) + 1
    gaps = np.union1d(restarts, np.searchsorted(placed, [last for _, last in losses]))
    marks = [
        {"kind": kind, "text": text, "at": np.round(INT16_MAX * (at - centre) / radius).tolist()}
        for kind, text, at in _marks(evaluation, placed, losses)
    ]
    attributes = {
        "points": encoded(points),
        "path": encoded(path),
        "gaps": json.dumps(gaps.tolist()),
        "marks": json.dumps(marks),
        "radius": f"{radius:.6g}",
    }
    if len(points) and np.ptp(points[:, 2]) <= FLATNESS * np.ptp(points[:, :2]):
        attributes["from-above"] = ""
    return " ".join(f'data-{name}="{escape(value)}"' for name, value in attributes.items())


def _cube_around(points: Array, path: Array) -> tuple[Array, float]:
    """Return the middle and half the edge of a cube around most points and all of the path."""
    sample, percentiles = points[:: 1 + len(points) // 5000], [100 - MAP_PERCENTILE, MAP_PERCENTILE]
    corners = np.vstack([np.percentile(sample, percentiles, axis=0) if len(sample) else path, path])
    if not len(corners):
        return np.zeros(3), 1.0
    low, high = corners.min(axis=0), corners.max(axis=0)
    return (low + high) / 2, 0.501 * float(np.linalg.norm(high - low)) or 1.0


def _marks(
    evaluation: Evaluation, placed: Array, losses: list[list[int]]
) -> Iterator[tuple[str, str, Array]]:
    """Yield each mark's kind, text and (3,) position. `placed` are the scans with a pose."""
    log, errors = evaluation.log, evaluation.errors
    if not len(placed) or log.mode not in ("sequential", "localize"):
        return
    positions, first = log.poses()[:, :3, 3], placed[0]
    if log.mode == "sequential" or first == 0:
        yield "start", "start", positions[first]
    elif errors and known(errors.truth)[0]:  # Before the first fix, only the truth knows.
        yield "start", "start, by the truth", errors.truth[0, :3, 3]
    if log.mode == "localize":
        yield "fix", f"first fix, scan {first}", positions[first]
    for scan, _ in losses:
        yield "loss", f"lost at scan {scan}", positions[scan - 1]
