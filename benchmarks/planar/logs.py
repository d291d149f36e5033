"""Real 2D scans of eight places, from CARMEN logs, with the poses that SLAM gave them."""

from __future__ import annotations

import gzip
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import DATA
from fracgm_ros.geometry import Array, transform_points
from fracgm_ros.solver.motion import planar_poses

BUILDINGS = ("acapulco", "aces", "csail", "freiburg-079", "infinite-corridor", "intel", "orebro")
PLACES = (*BUILDINGS, "freiburg-campus")
# Metres from which a range means no return.
NO_RETURN = {"orebro": 32.0}


class Log(NamedTuple):
    """Each scan's (N, 3) points at z = 0, (S, 4, 4) poses, and those of the wheels or None."""

    scans: list[Array]
    poses: Array
    wheels: Array | None

    def merged(self, rows: slice) -> Array:
        """Return some of the scans as one map."""
        placed = zip(self.poses[rows], self.scans[rows], strict=True)
        return np.vstack([transform_points(pose, scan) for pose, scan in placed])


@cache
def load_log(name: str) -> Log:
    """Return one of `PLACES`."""
    scans, poses, folder = [], [], DATA / "planar" / "logs"
    with gzip.open(folder / f"{name}.log.gz", "rt") as lines:
        for words in (line.split() for line in lines if line.startswith("FLASER")):
            count = int(words[1])
            ranges = np.array(words[2 : 2 + count], float)
            angles = np.radians(np.arange(count) * (1.0 if count < 200 else 0.5) - 90)
            points = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) * ranges[:, None]
            scans.append(points[(ranges > 0) & (ranges < NO_RETURN.get(name, 50.0))])
            poses.append([float(word) for word in words[2 + count : 5 + count]])
    wheels = folder / f"{name}_wheels.csv"
    rows = np.loadtxt(wheels, delimiter=",", skiprows=1) if wheels.exists() else None
    return Log(
        scans, planar_poses(*np.array(poses).T), None if rows is None else planar_poses(*rows.T)
    )
