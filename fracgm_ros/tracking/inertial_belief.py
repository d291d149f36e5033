"""What is known of an IMU at the latest scan. Any thread may use it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.tracking.belief import ScanBelief
from fracgm_ros.tracking.imu import Imu
from fracgm_ros.tracking.imu_calibration import Calibration
from fracgm_ros.tracking.inertial import DOWN, FORCE_BIAS, GYRO_BIAS, deviation_of

# m/s^2: the state's gravity counts once it is known so well, which is about a degree.
SETTLED_GRAVITY = 0.2
# Seconds before a scan's middle over which the specific force is averaged: a sweep at 10 Hz.
AVERAGED = 0.1


@dataclass(frozen=True, eq=False)
class InertialBelief:
    """What a track and its IMU knew at one scan. Vectors are in the axes of its points.

    Attributes:
        is_used: whether the IMU has weight, and has covered this scan.
        force: the (3,) mean specific force in m/s^2; None without weight or an accelerometer.
        T_scan_view: the 4x4 pose of the frame that the track has got the points in, if another.
        frame, is_mounted: the IMU's frame, and whether TF has given its rotation.
    """

    stamp: float
    belief: ScanBelief
    turned: Array
    calibration: Calibration
    force_unit: float | None
    is_used: bool
    force: Array | None
    T_scan_view: Array | None
    frame: str
    is_mounted: bool

    @classmethod
    def of(
        cls, imu: Imu, T_scan_view: Array | None = None, frame: str = "", is_mounted: bool = False
    ) -> InertialBelief | None:
        """Return what is known after a step, if there is an IMU."""
        known = imu.calibration
        if imu.latest is None or not imu.stream:
            return None
        (sweep, belief), force = imu.latest, None
        is_used = imu.is_trusted and not imu.why_unused and len(belief.state.extra) > 0
        if is_used:
            middle = sweep.stamp + belief.middle + known.offset
            rows = known.applied(
                imu.stream.around(middle - AVERAGED, middle), 0.0, imu.force_unit, None
            )
            forces = rows[np.isfinite(rows[:, 4]), 4:]
            force = forces.mean(axis=0) if len(forces) else None
        return cls(
            sweep.stamp,
            ScanBelief(belief.state, belief.middle, None),
            sweep.turned,
            known,
            imu.force_unit,
            is_used,
            force,
            T_scan_view,
            frame,
            is_mounted and not known.covariance.any(),
        )

    def biases(self) -> Array:
        """Return the gyro's and the accelerometer's, (6,) in rad/s and m/s^2; NaN if unknown."""
        extra, biases = self.belief.state.extra, np.full(6, np.nan)
        if self.is_used:
            biases[:3] = extra[GYRO_BIAS] @ self.turned
            biases[3:] = extra[FORCE_BIAS] @ self.turned if extra[FORCE_BIAS].any() else np.nan
        return biases

    def down(self) -> Array | None:
        """Return (3,) gravity at the stamp, in m/s^2, once the state has settled on it."""
        state = self.belief.state
        if not self.is_used or deviation_of(state, DOWN) > SETTLED_GRAVITY:
            return None
        down: Array = state.extra[DOWN] @ self.belief.pose[:3, :3] @ self.turned
        return down
