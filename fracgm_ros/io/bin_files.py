"""Headerless .bin scans. A layout is recognised from the data, or named, but never guessed."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array

# Name: the type of a coordinate, the bytes of a point, and whether all x come first, then all y.
LAYOUTS = {
    "kitti": ("<f4", 16, False),
    "nuscenes": ("<f4", 20, False),
    "robotcar": ("<f4", 16, True),
    "helipr": ("<f4", 26, False),
    "xyz": ("<f4", 12, False),
    "float32x6": ("<f4", 24, False),
    "float32x7": ("<f4", 28, False),
    "float32x8": ("<f4", 32, False),
    "float64x3": ("<f8", 24, False),
    "float64x4": ("<f8", 32, False),
}
# Metres. Random bytes read as float32 exceed it four times in ten; no scan does.
MAX_COORDINATE = 1e9
# Fewer points than this show no layout; and so many are examined, in so many runs.
FEWEST_POINTS, SAMPLE, RUNS = 200, 600, 8
# Read with a wrong stride, two axes take turns in one column, or hold neighbouring values of one
# axis. Successive points are then this many times farther apart than in the right layout, or x, y
# and z differ by less than this share of their spread.
OTHER_LAYOUT_EVIDENCE, SAME_AXIS_SHARE = 5.0, 0.1


def read_bin(path: Path, layout: str | None = None) -> Array:
    """Return the (N, 3) points of a file in one of `LAYOUTS`.

    Without a name it must be KITTI's, or for a .pcd.bin nuScenes'.
    """
    if layout is not None and layout not in LAYOUTS:
        raise InputError(f"the .bin layout must be one of {', '.join(LAYOUTS)}, got {layout!r}")
    data = np.fromfile(path, np.uint8)
    name = layout or _usual_layout(path)
    with np.errstate(all="ignore"):
        if layout is None and (other := _better_layout(data, name)):
            values = LAYOUTS[other][1] // int(LAYOUTS[other][0][-1])
            raise InputError(
                f"is not in the layout {name}: it seems to hold {values} values a point, as "
                f"{other} does; name its layout with --bin-layout"
            )
        if len(data) % LAYOUTS[name][1]:
            raise InputError(
                f"is truncated or not in the layout {name}: {len(data)} bytes are no whole number "
                f"of {LAYOUTS[name][1]}-byte points; --bin-layout names another"
            )
        points = _view(data, name).astype(np.float64, order="C")
        if fault := _fault_of(_runs(points), strict=layout is None):
            raise InputError(f"is not in the layout {name}: {fault}; --bin-layout names another")
    return points


def bin_fields(path: Path, layout: str | None = None) -> dict[str, Array]:
    """Return the further numbers of each point of a file that `read_bin` takes."""
    name = layout or _usual_layout(path)
    kind, size, _ = LAYOUTS[name]
    count = 4 if name == "helipr" else size // np.dtype(kind).itemsize
    columns = _view(np.fromfile(path, np.uint8), name, count).T[3:]
    return {"intensity" if n == 4 else f"column_{n}": values for n, values in enumerate(columns, 4)}


def bin_point_count(path: Path, layout: str | None = None) -> int:
    """Return how many points a file has room for; 0 if there is no such layout."""
    name = layout or _usual_layout(path)
    return path.stat().st_size // LAYOUTS[name][1] if name in LAYOUTS else 0


def _usual_layout(path: Path) -> str:
    return "nuscenes" if path.name.lower().endswith(".pcd.bin") else "kitti"


def _view(data: Array, layout: str, columns: int = 3) -> Array:
    kind, size, by_axis = LAYOUTS[layout]
    count, item = len(data) // size, np.dtype(kind).itemsize
    return np.ndarray(
        (count, columns), kind, data.data, 0, (item, item * count) if by_axis else (size, item)
    )


def _runs(points: Array) -> Array:
    """Return (R, M, 3) runs of successive points from all over a file, bar its missing returns."""
    length = min(SAMPLE, len(points))
    starts = np.unique(np.linspace(0, len(points) - length, RUNS).astype(int))
    runs = np.array([points[start : start + length] for start in starts], np.float64)
    runs[~runs.any(axis=2)] = np.nan
    return runs


def _fault_of(runs: Array, strict: bool = True) -> str | None:
    sizes = np.abs(runs[np.isfinite(runs) & (runs != 0)])
    if len(sizes) and np.mean((sizes > MAX_COORDINATE) | (sizes < 1 / MAX_COORDINATE**2)) > 0.1:
        return "its bytes are not float32 coordinates" if strict else "its bytes are no coordinates"
    rows = runs[np.isfinite(runs).all(axis=2)]
    if strict and len(rows) >= FEWEST_POINTS:
        spread = np.ptp(np.percentile(rows, [10, 90], axis=0), axis=0).max()
        if np.median(np.ptp(rows, axis=1)) < SAME_AXIS_SHARE * spread and _is_level(rows):
            return "the x, y and z of each point are nearly equal"
    return None


def _is_level(rows: Array) -> bool:
    """Return whether all three columns have about one distribution, as slices of one axis do."""
    quartiles = np.percentile(rows, [25, 75], axis=0)
    return bool(np.ptp(quartiles, axis=1).max() < 0.5 * np.ptp(quartiles, axis=0).max())


def _roughness(runs: Array) -> float:
    """Return the usual step to a neighbour in the sweep, relative to the usual range."""
    steps = np.linalg.norm(np.diff(runs, axis=1), axis=2)
    steps, ranges = steps[np.isfinite(steps)], np.linalg.norm(runs, axis=2)
    return float(np.median(steps) / np.nanmedian(ranges)) if len(steps) else np.inf


def _better_layout(data: Array, assumed: str) -> str | None:
    """Return a layout in which the file is a sweep, if in the `assumed` one it is far less so."""
    found = {}
    for name, (_, size, _) in LAYOUTS.items():
        if len(data) % size == 0 and len(data) >= FEWEST_POINTS * size:
            runs = _runs(_view(data, name))
            found[name] = np.inf if _fault_of(runs) else _roughness(runs)
    best = min(found, key=found.__getitem__, default=assumed)
    is_clear = found.get(best, np.inf) < min(
        found.get(assumed, np.inf) / OTHER_LAYOUT_EVIDENCE, 0.2
    )
    return best if is_clear else None
