"""The sensor's path through one sweep, by an IMU."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, skew
from fracgm_ros.tracking.deskewing import SweepPath
from fracgm_ros.tracking.imu import Imu
from fracgm_ros.tracking.preintegration import preintegrate
from fracgm_ros.tracking.state import State
from fracgm_ros.tracking.sweep import Sweep

# Poses along a sweep. Between those of 0.1 s, 2000 deg/s^2 bend the path by 0.01 degrees.
PATH_POSES = 17


def readings_for(imu: Imu, sweep: Sweep, seconds: float = 0.0) -> Array | None:
    """Return `Imu.readings` for a sweep and the `seconds` before its middle, in the sweep's axes
    and timed from that middle."""
    first, last = _span(sweep)
    first, middle = min(first, -seconds), sweep.stamp + sweep.middle
    rows = imu.readings(middle + first, middle + last, sweep.turned)
    if rows is not None:
        rows[:, 0] += first
    return rows


def with_gyro_path(state: State, sweep: Sweep, imu: Imu, axes: Array) -> State:
    """Return the state at a sweep's middle with the gyro's path, if it has measured one."""
    if not sweep.duration or (rows := readings_for(imu, sweep)) is None:
        return state
    rows[:, 1:4] = (rows[:, 1:4] - sweep.turned @ imu.calibration.gyro_bias) * axes[3:]
    return replace(state, path=path_through(sweep, state.twist, rows, np.zeros(6)))


def path_through(
    sweep: Sweep, twist: Array, rows: Array, biases: Array, pull: tuple[Array, Array] | None = None
) -> SweepPath:
    """Return the path of a sensor that has the (6,) `twist` at a sweep's middle.

    `pull` is gravity and the lever arm, in its axes there. Without them, forces do not count.
    """
    times = np.linspace(*_span(sweep), PATH_POSES)
    middle = int(np.searchsorted(times, 0.0))
    summed = preintegrate(rows, biases, np.concatenate([times[:middle], [0.0], times[middle:]]))
    back, others, t = summed.rotations[middle], np.arange(PATH_POSES + 1) != middle, times[:, None]
    poses, velocity, turning = np.empty((PATH_POSES, 3, 4)), twist[:3], skew(twist[3:6])
    poses[:, :, :3] = back.T @ summed.rotations[others]
    if pull is None:
        poses[:, :, 3] = t * velocity + t**2 / 2 * (turning @ velocity)
    else:
        (down, lever), positions = pull, summed.delta_position[:, :, 3]
        shifts = (
            positions[others] - positions[middle] - t * summed.delta_velocity[middle, :, 3]
        ) @ back
        shifts += t * (velocity - turning @ lever) + t**2 / 2 * down
        poses[:, :, 3] = shifts + poses[:, :, :3] @ lever - lever
    return SweepPath(times[0], times[1] - times[0], poses, twist)


def _span(sweep: Sweep) -> tuple[float, float]:
    """Return the seconds after its middle between which a sweep's points and its stamp lie."""
    return min(-sweep.duration / 2, -sweep.middle), max(sweep.duration / 2, -sweep.middle)
