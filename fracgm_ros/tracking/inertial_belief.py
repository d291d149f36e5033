"""The belief at the latest scan, and where the IMU has led since. Any thread may use it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fracgm_ros.geometry import Array, adjoint, exp, invert, log, mean_rotation, rigid
from fracgm_ros.tracking.hypotheses import ScanBelief
from fracgm_ros.tracking.imu import Imu
from fracgm_ros.tracking.imu_calibration import Calibration
from fracgm_ros.tracking.imu_stream import ImuStream
from fracgm_ros.tracking.inertial import DOWN, FORCE_BIAS, GYRO_BIAS, by_force, deviation_of
from fracgm_ros.tracking.motion import HORIZON
from fracgm_ros.tracking.preintegration import preintegrate

# m/s^2: the state's gravity counts once it is known so well, which is about a degree.
SETTLED_GRAVITY = 0.2
# Seconds before a scan's middle over which the specific force is averaged.
AVERAGED = 0.1


@dataclass(frozen=True, eq=False)
class InertialBelief:
    """What a track and its IMU knew at one scan. Vectors are in the axes of its points.

    Attributes:
        is_used: whether the IMU has weight.
        force: the (3,) mean specific force in m/s^2; None without an accelerometer.
    """

    stamp: float
    belief: ScanBelief
    turned: Array
    calibration: Calibration
    force_unit: float | None
    is_used: bool
    force: Array | None
    T_scan_view: Array | None

    @classmethod
    def of(cls, imu: Imu, T_scan_view: Array | None = None) -> InertialBelief | None:
        """Return what is known after a step, if there is an IMU.

        `T_scan_view` is the 4x4 pose of the frame that the track has got the points in, if another.
        """
        if imu.latest is None or not imu.stream:
            return None
        sweep, belief = imu.latest
        middle = sweep.stamp + belief.middle
        rows = imu.readings(middle - AVERAGED, middle)
        force = None if rows is None else rows[:, 4:].mean(axis=0)
        force = force if force is not None and np.isfinite(force).all() else None
        is_used, own = (
            imu.is_trusted and len(belief.state.extra) > 0,
            ScanBelief(belief.state, belief.middle, None),
        )
        return cls(
            sweep.stamp,
            own,
            sweep.turned,
            imu.calibration,
            imu.force_unit,
            is_used,
            force,
            T_scan_view,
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

    def motion_to(self, stream: ImuStream) -> tuple[float, Array, Array] | None:
        """Return the seconds from the stamp to the newest sample, the 4x4 step, and the twist then.

        An IMU without weight leaves the velocity constant. Far from the scan, None is returned.
        Step and twist are those of the scan's own frame.
        """
        state, known = self.belief.state, self.calibration
        start = self.stamp + self.belief.middle + known.offset
        if not 0 < (seconds := stream.newest - start) < HORIZON:
            return None
        rows = stream.covering(start, stream.newest) if self.is_used else None
        step, twist = exp(seconds * state.twist), state.twist
        if rows is not None:
            rows = known.applied(rows, start, self.force_unit, self.turned)
            summed = preintegrate(rows, state.extra[:6], np.array([0.0, seconds]))
            # A 2D track keeps to its plane: there, no axis of its covariance but three is free.
            axes = state.covariance.diagonal()[9:12] > 0
            turn = log(rigid(summed.rotations[1]))[3:] * axes
            shift, velocity = mean_rotation(turn) @ twist[:3] * seconds, twist[:3]
            if self.down() is not None and math.isfinite(summed.once[1, 0, 3]):
                shift, velocity = by_force(state, summed, seconds)
            step = rigid(exp(np.append(np.zeros(3), turn))[:3, :3], shift)
            twist = np.append(velocity, summed.rates[1] * axes)
        back = rigid(self.turned.T)
        back = back if self.T_scan_view is None else self.T_scan_view @ back
        step = back @ invert(self.belief.pose) @ state.pose @ step @ invert(back)
        return seconds + self.belief.middle, step, adjoint(back) @ twist
