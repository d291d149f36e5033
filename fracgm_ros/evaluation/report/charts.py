"""Line charts as inline SVG. Colours and fonts come from the page's style sheet."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracgm_ros.geometry import Array

# Pixels: the room around the plot for tick labels.
LEFT, RIGHT, TOP, BOTTOM = 58, 14, 10, 42
# Pixels between ticks, roughly.
TICK_SPACING = 70
# A line of up to this many points shows each as a dot too.
MAX_DOTS = 150


@dataclass(frozen=True, eq=False)
class Line:
    """(N,) x and y, broken at NaN. `style` is a class of the style sheet."""

    label: str
    style: str
    x: Array
    y: Array


@dataclass(frozen=True)
class _Axis:
    """Maps values from `low` to `high` onto pixels from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def pixels(self, values: Array) -> Array:
        return self.start + (values - self.low) * (self.end - self.start) / (self.high - self.low)

    def ticks(self, min_step: float = 0.0) -> list[tuple[float, str]]:
        """Return the pixel and the label of each multiple of 1, 2 or 5 times a power of ten."""
        rough = max(min_step, (self.high - self.low) * TICK_SPACING / abs(self.end - self.start))
        power = 10 ** math.floor(math.log10(rough))
        step = min((power * k for k in (1, 2, 5, 10)), key=lambda s: abs(math.log(s / rough)))
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(at, f"{v:.8g}") for at, v in zip(self.pixels(values), values, strict=True)]


def plan_chart(lines: Sequence[Line]) -> str:
    """Return paths seen from above, with the same scale on both axes."""
    width, height = 560, 440
    (x0, x1), (y0, y1) = _extent([p.x for p in lines]), _extent([p.y for p in lines])
    across, down = width - LEFT - RIGHT, height - TOP - BOTTOM
    half = 0.55 * max((x1 - x0) / across, (y1 - y0) / down, 1e-4)  # Half a pixel, with a margin.
    x, y = (x0 + x1) / 2, (y0 + y1) / 2
    x_axis = _Axis(x - half * across, x + half * across, LEFT, width - RIGHT)
    y_axis = _Axis(y - half * down, y + half * down, height - BOTTOM, TOP)
    shapes = _grid(x_axis, y_axis, "x (m)", "y (m)") + [_path(p, x_axis, y_axis) for p in lines]
    return _figure(width, height, shapes, lines)


def scan_chart(lines: Sequence[Line], unit: str, failed: Array, top: float | None = None) -> str:
    """Return values over the scan number, from 0 or under to `top`; `failed` scans are shaded."""
    width, height = 560, 240
    x_axis = _Axis(-0.5, max(1, len(lines[0].x)) - 0.5, LEFT, width - RIGHT)
    low, high = _extent([line.y for line in lines])
    top = top or 1.08 * max(high, 0.0) or float(low >= 0)
    y_axis = _Axis(1.08 * min(low, 0.0), top, height - BOTTOM, TOP)
    band = max(1.0, (x_axis.end - x_axis.start) / (x_axis.high - x_axis.low))
    shapes = [
        f'<rect class="failed" x="{at - band / 2:.1f}" y="{TOP}" width="{band:.1f}" '
        f'height="{height - TOP - BOTTOM}"/>'
        for at in np.unique(x_axis.pixels(failed).round(1))
    ]
    shapes += _grid(x_axis, y_axis, "scan", unit, min_x_step=1.0)
    return _figure(width, height, shapes + [_path(p, x_axis, y_axis) for p in lines], lines)


def _extent(series: list[Array]) -> tuple[float, float]:
    values = np.concatenate(series)
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def _grid(x: _Axis, y: _Axis, x_label: str, y_label: str, min_x_step: float = 0.0) -> list[str]:
    shapes = []
    for at, label in x.ticks(min_x_step):
        shapes.append(f'<path class="grid" d="M{at:.1f} {y.start}V{y.end}"/>')
        shapes.append(f'<text x="{at:.1f}" y="{y.start + 17}">{label}</text>')
    for at, label in y.ticks():
        shapes.append(f'<path class="grid" d="M{x.start} {at:.1f}H{x.end}"/>')
        shapes.append(f'<text class="y" x="{x.start - 6}" y="{at + 4:.1f}">{label}</text>')
    middle = (y.start + y.end) / 2
    shapes.append(f'<text x="{(x.start + x.end) / 2}" y="{y.start + 36}">{x_label}</text>')
    shapes.append(f'<text transform="translate(11 {middle}) rotate(-90)">{y_label}</text>')
    return shapes


def _path(line: Line, x_axis: _Axis, y_axis: _Axis) -> str:
    x, y = x_axis.pixels(line.x), y_axis.pixels(line.y)
    drawn = np.isfinite(x) & np.isfinite(y)
    joined = np.append(False, drawn[:-1])[: len(drawn)]
    points = [f"{a:.1f} {b:.1f}" for a, b in zip(x[drawn], y[drawn], strict=True)]
    steps = "".join(("L" if j else "M") + p for j, p in zip(joined[drawn], points, strict=True))
    # A step of no length with round ends is a dot.
    dots = "".join(f"M{point}h0" for point in points) if len(points) <= MAX_DOTS else ""
    return (
        f'<path class="line {line.style}" d="{steps}"/><path class="dots {line.style}" d="{dots}"/>'
    )


def _figure(width: int, height: int, shapes: list[str], lines: Sequence[Line]) -> str:
    legend = "".join(f'<span class="key {line.style}">{line.label}</span>' for line in lines)
    label = ", ".join(line.label for line in lines)
    svg = f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{label}">'
    return f'<p class="legend">{legend}</p>{svg}{"".join(shapes)}</svg>'
