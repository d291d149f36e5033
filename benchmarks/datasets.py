"""Pairs of real scans with ground truth, read from the folder that FRACGM_DATA names."""

from __future__ import annotations

import csv
import math
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from fracgm_ros import read_cloud
from fracgm_ros.geometry import Array, as_transform, pose_error

DATA = Path(os.environ.get("FRACGM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
INDOOR_SETS = ("3DMatch", "3DLoMatch")
SETS = (*INDOOR_SETS, "kitti", "kitti_far", "hall", "college", "bunny")
# Recordings of other sensors, in the folder "field".
FIELD_SETS = (
    *("room_16", "corridor_16", "cabinet", "solid_state", "solid_state_low", "solid_state_map"),
    *("campus", "campus_map", "vehicle", "objects", "traps"),
)


@dataclass(frozen=True, eq=False)
class Pair:
    """Two clouds, their true ``T_target_source``, and the limits of a right answer."""

    scene: str
    source_path: Path
    target_path: Path
    truth: Array
    voxel_size: float = 0.05
    max_rotation_deg: float = 15.0
    max_translation: float = 0.3

    @property
    def source(self) -> Array:
        return cloud(self.source_path)

    @property
    def target(self) -> Array:
        return cloud(self.target_path)

    def error_in_limits(self, transform: Array) -> float:
        """Return the error in rotation or translation, whichever is larger, over its limit."""
        angle, distance = pose_error(transform, self.truth)
        if not (self.max_rotation_deg and self.max_translation):
            return math.inf
        return max(angle / self.max_rotation_deg, distance / self.max_translation)

    def is_right(self, transform: Array) -> bool:
        return self.error_in_limits(transform) < 1


@lru_cache(maxsize=64)
def cloud(path: Path) -> Array:
    """Return the points of a file, from memory if they were read lately."""
    return read_cloud(path)


def load_pairs(name: str) -> list[Pair]:
    """Return all pairs of one of `SETS` or `FIELD_SETS`."""
    if not (DATA / "pairs.csv").exists():
        raise SystemExit(f"no pairs.csv in {DATA}: set FRACGM_DATA (see docs/benchmarks.md)")
    return _indoor_pairs(name) if name in INDOOR_SETS else _listed_pairs(name)


def _indoor_pairs(name: str) -> list[Pair]:
    pairs = []
    for log in sorted((DATA / "3dmatch" / "benchmarks" / name).glob("*/gt.log")):
        scene = log.parent.name
        fragments = DATA / "3dmatch" / "fragments" / scene
        # An entry is "target source count", then the 4x4 matrix.
        for entry in np.array(log.read_text().split(), float).reshape(-1, 19):
            target, source = (fragments / f"cloud_bin_{int(i)}.ply" for i in entry[:2])
            pairs.append(Pair(scene, source, target, as_transform(entry[3:].reshape(4, 4), scene)))
    return pairs


def _listed_pairs(name: str) -> list[Pair]:
    folder = DATA / "field" if name in FIELD_SETS else DATA
    with (folder / "pairs.csv").open(newline="") as file:
        rows = [row for row in csv.reader(file) if row[0] == name]
    pairs = []
    for _, source, target, *cells in rows:
        numbers = [float(cell) for cell in cells]
        truth = as_transform(np.reshape([*numbers[3:], 0, 0, 0, 1], (4, 4)), source)
        pairs.append(Pair(name, folder / source, folder / target, truth, *numbers[:3]))
    return pairs
