"""The before-and-after picture of ``fracgm register --plot``."""

from __future__ import annotations

import io
import textwrap
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fracgm_ros.errors import InputError, MissingDependencyError
from fracgm_ros.geometry import Array, pose_error, transform_points
from fracgm_ros.io.outputs import write_whole

if TYPE_CHECKING:
    from fracgm_ros.registration.result import Registration

FORMATS = (".png", ".jpg", ".jpeg", ".svg", ".pdf")
# Points drawn of each cloud: more only fill the same pixels.
MAX_POINTS = 40_000
# Orange and blue stay apart for colour-blind eyes.
SOURCE_COLOUR, TARGET_COLOUR = "#e8820c", "#0a67c2"
# Share (%) of the points that may fall outside the picture on each side.
CROPPED = 0.5


def check_plot_name(path: Path) -> None:
    """Raise unless a picture of this name can be made."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: cannot draw this format; use one of {' '.join(FORMATS)}")
    if find_spec("matplotlib") is None:
        raise MissingDependencyError("--plot needs matplotlib: pip install matplotlib")


def plot_alignment(path: Path, source: Array, target: Array, result: Registration) -> None:
    """Draw (N, 3) clouds before and after the transform, seen along the target's thinnest axis."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    rng = np.random.default_rng(0)
    source, target = (cloud[rng.permutation(len(cloud))[:MAX_POINTS]] for cloud in (source, target))
    extent = np.diff(np.percentile(target, [5, 95], axis=0), axis=0)[0]
    axes = sorted(np.argsort(extent)[1:])
    figure = Figure(figsize=(12, 6.6), dpi=120, constrained_layout=True)
    before, after = figure.subplots(1, 2)
    _draw(before, "Before", source, target, axes)
    angle, distance = pose_error(result.transform, np.eye(4))
    title = f"After: turned {angle:.1f}°, moved {distance:.3g}, overlap {result.overlap:.0%}"
    _draw(after, title, transform_points(result.transform, source), target, axes)
    colours = {"source": SOURCE_COLOUR, "target": TARGET_COLOUR}
    keys = [Line2D([], [], marker="o", ls="", color=c, label=name) for name, c in colours.items()]
    before.legend(handles=keys, loc="upper left")
    verdict = f"{'Accepted' if result.accepted else 'Rejected'}: {result.reason}"
    figure.suptitle(textwrap.fill(verdict, 120), color="black" if result.accepted else "firebrick")
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix.lower()[1:])
    write_whole(path, picture.getvalue())


def _draw(panel: Any, title: str, source: Array, target: Array, axes: list[int]) -> None:
    from matplotlib.colors import ListedColormap

    points = np.concatenate([source, target])[:, axes]
    colours = np.repeat([0, 1], [len(source), len(target)])
    # In random order, so that neither cloud hides the other.
    order = np.random.default_rng(0).permutation(len(points))
    size = float(np.clip(30_000 / len(points), 0.5, 12))
    palette = ListedColormap([SOURCE_COLOUR, TARGET_COLOUR])
    panel.scatter(*points[order].T, size, colours[order], cmap=palette, lw=0, rasterized=True)
    low, high = np.percentile(points, [CROPPED, 100 - CROPPED], axis=0)
    centre, half = (low + high) / 2, 0.55 * float((high - low).max()) or 1.0
    x_limits, y_limits = np.column_stack([centre - half, centre + half])
    panel.set(title=title, xlim=x_limits, ylim=y_limits, aspect="equal")
    panel.set(xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]])
