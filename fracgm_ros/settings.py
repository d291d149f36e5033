"""Every setting's name, default, range and description. Flags and parameters come from here."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields, replace
from numbers import Real
from typing import Any, TypeVar

AnySettings = TypeVar("AnySettings", bound="Settings")

# Upper end of every length's range: far beyond any scan, in metres or millimetres.
MAX_LENGTH = 1e9


def setting(default: Any, description: str, **limits: Any) -> Any:
    """Declare a setting whose type is that of its default.

    `limits` may hold ``range=(low, high)``, both included; ``choices=(...)``; and ``fixed=True``
    for one that cannot change while the node runs.
    """
    return field(default=default, metadata={"description": description, **limits})


@dataclass(frozen=True)
class Settings:
    """What registration and odometry can be told. Lengths are in the clouds' unit."""

    voxel_size: float = setting(
        0.0, "Edge of the finest voxel grid; 0 chooses it from the data.", range=(0.0, MAX_LENGTH)
    )
    noise_bound: float = setting(
        0.0,
        "Largest error of a right match (the paper's sigma); 0 chooses it from the data.",
        range=(0.0, MAX_LENGTH),
    )
    min_confidence: float = setting(
        0.5,
        "Confidence needed to accept a result. Higher: fewer wrong results, more rejections.",
        range=(0.0, 1.0),
    )
    c: float = setting(1.0, "Geman-McClure threshold, in noise bounds.", range=(1e-9, 1e9))
    max_iterations: int = setting(100, "Most FracGM iterations.", range=(1, 1_000_000))
    tolerance: float = setting(1e-6, "FracGM stops when psi is smaller.", range=(0.0, 1e9))
    method: str = setting("rigid", "FracGM variant.", choices=("rigid", "linear", "decoupled"))
    motion: str = setting(
        "auto",
        "What may move: 4dof is x, y, z and yaw; planar has no z; auto is planar for 2D scans.",
        choices=("auto", "6dof", "4dof", "planar"),
    )
    pruning: str = setting(
        "greedy",
        "Inlier selection before FracGM: many greedy cliques, the exact maximum clique, or none.",
        choices=("greedy", "max_clique", "none"),
    )
    clique_time_limit: float = setting(
        1.0, "Seconds that the maximum clique search may take.", range=(0.0, 86_400.0)
    )
    features: str = setting(
        "native", "Who computes normals and FPFH.", choices=("native", "open3d")
    )
    min_range: float = setting(
        0.0, "Points nearer to the sensor are dropped.", range=(0.0, MAX_LENGTH)
    )
    max_range: float = setting(
        0.0, "Points farther from the sensor are dropped; 0 keeps all.", range=(0.0, MAX_LENGTH)
    )
    body_box: tuple[float, ...] = setting(
        (0.0,) * 6,
        "Drop points in this box of the cloud's frame: lowest x, y, z, then highest x, y, z.",
    )
    threads: int = setting(0, "Threads to use; 0 takes one per core, up to 8.", range=(0, 256))
    reference: str = setting(
        "local_map",
        "What odometry aligns each scan to: a bounded local map, or the last accepted scan.",
        choices=("local_map", "scan"),
    )
    deskew: bool = setting(True, "Undo the motion within a sweep where points carry times.")
    lost_after: int = setting(
        5, "Rejected scans in a row after which odometry is lost.", range=(1, 1_000_000)
    )
    time_limit: float = setting(
        0.0,
        "Seconds that a search between two clouds may take; 0 is no limit.",
        range=(0.0, 86_400.0),
    )
    min_obstacle_height: float = setting(
        0.08,
        "Metres from which a bump or a step, up or down, is an obstacle in a map's grid.",
        range=(0.01, 100.0),
    )
    max_obstacle_height: float = setting(
        0.0,
        "Metres above the ground that the robot needs; 0 is 1.5, or 0.2 over a higher sensor.",
        range=(0.0, 100.0),
    )

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = _checked(declared, getattr(self, declared.name))
            object.__setattr__(self, declared.name, value)
        if 0 < self.max_range <= self.min_range:
            raise ValueError(
                f"max_range must be 0 or above min_range ({self.min_range}), got {self.max_range}"
            )
        if 0 < self.max_obstacle_height <= self.min_obstacle_height:
            raise ValueError(
                "max_obstacle_height must be 0 or above min_obstacle_height "
                f"({self.min_obstacle_height}), got {self.max_obstacle_height}"
            )

    def updated(self: AnySettings, **changes: Any) -> AnySettings:
        """Return a copy with `changes`; None leaves a value as it is. Raises ValueError."""
        names = [declared.name for declared in fields(self)]
        for name in changes:
            if name not in names:
                raise ValueError(unknown_name_message(name, names))
        return replace(self, **{k: v for k, v in changes.items() if v is not None})


def unknown_name_message(name: str, known: Iterable[str]) -> str:
    """Return the error for a parameter that does not exist, with the nearest one that does."""
    nearest = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0.0)
    return f"unknown parameter {name!r}; did you mean {nearest[0]!r}?"


def _checked(declared: Field[Any], value: Any) -> Any:
    """Return `value` as the setting's type: 1 serves for 1.0, and 100.0 for 100."""
    name, kind, limits = declared.name, type(declared.default), declared.metadata
    if kind in (int, float):
        low, high = limits["range"]
        number = (
            float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
        )
        if not low <= number <= high or (kind is int and not number.is_integer()):
            what = "a whole number" if kind is int else "a number"
            raise ValueError(f"{name} must be {what} from {low:g} to {high:g}, got {value!r}")
        return kind(value)
    if kind is tuple:
        return _checked_box(name, value)
    if "choices" in limits and value not in limits["choices"]:
        raise ValueError(f"{name} must be one of {', '.join(limits['choices'])}, got {value!r}")
    if not isinstance(value, kind):
        what = "true or false" if kind is bool else "text"
        raise ValueError(f"{name} must be {what}, got {value!r}")
    return value


def _checked_box(name: str, value: Any) -> tuple[float, ...]:
    """Return six numbers from any sequence of them, two corners, or text. Nothing is no box."""
    try:
        parts = re.findall(r"[^\s,()\[\]]+", value) if isinstance(value, str) else list(value)
        flat = [*parts[0], *parts[1]] if len(parts) == 2 else parts
        box = tuple(map(float, flat)) or (0.0,) * 6
    except (TypeError, ValueError):
        box = ()
    if len(box) != 6 or not all(low <= high for low, high in zip(box[:3], box[3:], strict=True)):
        raise ValueError(
            f"{name} must be six numbers, the lowest x, y, z and then the highest, got {value!r}"
        )
    return box
