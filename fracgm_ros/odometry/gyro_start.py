"""A track that starts in a turn: its first two sweeps, each straightened by the gyro alone.

The lidar cannot deskew those itself if the rate changes within them. If they then fit together
where the gyro says, that is also the first proof of the gyro.
"""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array, log, rigid
from fracgm_ros.tracking.imu import LEAST_TURN, Imu
from fracgm_ros.tracking.imu_path import gyro_readings_for, with_gyro_path
from fracgm_ros.tracking.preintegration import preintegrate
from fracgm_ros.tracking.state import State
from fracgm_ros.tracking.sweep import Sweep

# The share of the turn by which the scans may miss the gyro's. One step is little evidence.
TOLERANCE = 0.1


def straightened(first: Sweep, second: Sweep, imu: Imu, axes: Array) -> list[Sweep]:
    """Return both sweeps as if taken at their middles, with the gyro's orientations as priors.

    Returns none unless they have times, and the gyro has measured a turn between them.
    """
    seconds = second.stamp + second.middle - first.stamp - first.middle
    is_timed = imu.stream and first.duration and second.duration and seconds > 0
    if not is_timed or (rows := gyro_readings_for(imu, second, axes, seconds)) is None:
        return []
    rotations = preintegrate(rows, np.zeros(6), np.array([-seconds, 0.0])).rotations
    if (log(rigid(rotations[1])) ** 2).sum() < LEAST_TURN:
        return []
    sweeps, at_rest = [], State.at_rest(0.0, np.eye(4), {})
    for sweep, rotation in zip((first, second), rotations, strict=True):
        if (path := with_gyro_path(at_rest, sweep, imu, axes).path) is None:
            return []
        sweeps.append(sweep.with_points(path.deskew(sweep.points, path.rates)).with_skew(0))
        sweeps[-1].rotation_prior, sweeps[-1].angular_velocity = rotation, None
    return sweeps


def bears_out(step: Array, second: Sweep) -> bool:
    """Return whether the 4x4 step between `straightened` sweeps has the gyro's rotation."""
    assert second.rotation_prior is not None
    turn, error = (log(rigid(r)) for r in (step[:3, :3], second.rotation_prior.T @ step[:3, :3]))
    return bool(error @ error < TOLERANCE**2 * (turn @ turn))
