"""The IMU as a motion model: the gyro gives the rotation, and the accelerometer the translation.

Where there is no accelerometer, or wheels, or only a plane to move in, the translation stays that
of the other models.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, invert, log, mean_rotation, rigid, skew
from fracgm_ros.tracking.imu import GRAVITY, WORSE, Imu
from fracgm_ros.tracking.imu_path import path_through, readings_for
from fracgm_ros.tracking.motion import LESS_LIKELY, Motion, Prediction, Source
from fracgm_ros.tracking.preintegration import Preintegrated, preintegrate
from fracgm_ros.tracking.state import POSE, SIZE, State, difference
from fracgm_ros.tracking.sweep import Sweep

# The blocks of `State.extra`. Gravity is in the map's axes. The others are in the sensor's, and the
# lever arm leads from the IMU to the lidar.
GYRO_BIAS, FORCE_BIAS, DOWN, LEVER = (slice(k, k + 3) for k in range(0, 12, 3))
# Their standard deviations at first, and their random walks in a second: rad/s, m/s^2, m/s^2 and m.
# These suit a consumer's IMU. Gravity wanders because the map tilts as it drifts.
FIRST_DEVIATIONS = np.repeat([0.01, 0.15, 3.0, 0.2], 3)
WALKS = np.repeat([2e-4, 3e-3, 1e-2, 1e-4], 3)
# m/s^2: the first error of gravity along its assumed direction, which may be 15 degrees off.
GRAVITY_SIZE = 0.35
# The least errors, which `Imu.noise` scales. The random walks of the angle (rad) and the velocity
# (m/s) in a second.
ANGLE_WALK, VELOCITY_WALK = 5e-4, 0.02
# A gyro's error as a share of the turn, and that of its clock in seconds.
SCALE_ERROR, CLOCK_ERROR = 3e-3, 1e-3
# What the map adds to the error of each step, in radii and in radians.
MAP_ERROR = 2e-4
# Radians by which a step may miss the lidar's through no fault of its model.
LIDAR_ERROR = 2e-3
# m/s^2: the accelerometer carries a direction that no scan shows only if gravity is known so well.
KNOWN_GRAVITY = 0.3
# The weight that earlier errors of the translation keep with each step, and the steps for which an
# accelerometer that has done worse than constant velocity is left out.
MEMORY, REST_STEPS = 0.9, 100

_LINEAR = np.array([0, 1, 2, 6, 7, 8])
_EYE = np.eye(3)


class InertialMotion(Motion):
    """The models of `Motion`, and before them an IMU's while that agrees with the lidar."""

    def __init__(self, first: Sweep, radius: float, imu: Imu) -> None:
        super().__init__(first, radius)
        self._imu, self._revision = imu, imu.revision
        self._sweep, self._axes, self._found_at = first, np.ones(6, bool), math.nan
        self._is_covered, self._misses, self._resting = False, np.zeros(2), 0
        self._velocity: Array | None = None

    def is_informed(self, sweep: Sweep) -> bool:
        return super().is_informed(sweep) or (self._is_covered and self._imu.is_trusted)

    def begin(self, sweep: Sweep) -> None:
        super().begin(sweep)
        if not math.isnan(self._found_at):
            self._imu.calibrator.forget()
        self._found_at = math.nan

    def predict(self, state: State, sweep: Sweep, time: float, axes: Array) -> list[Prediction]:
        imu = self._imu
        if not imu.stream:
            return super().predict(state, sweep, time, axes)
        if not imu.is_trusted or self._revision != imu.revision:
            state = state.with_extra(np.zeros(0), np.zeros(0))
        others = super().predict(state, sweep, time, axes)
        seconds, self._sweep, self._axes = time - state.time, sweep, axes
        rows = readings_for(imu, sweep, seconds) if seconds > 0 else None
        self._is_covered = rows is not None
        if rows is None:
            return others
        own = self._predict(others[0], rows, sweep, axes)
        if not imu.is_trusted:
            return [*others, own._replace(log_weight=LESS_LIKELY)]
        return [own, *(p._replace(log_weight=LESS_LIKELY) for p in others)]

    def learn(self, predictions: list[Prediction], found: State, observed: Array) -> None:
        others = [each for each in predictions if each.source is not Source.IMU]
        super().learn(others, found, observed)
        imu, origin, shares = self._imu, predictions[0].origin, np.clip(observed.diagonal(), 0, 1)
        is_measured = not abs(origin.time - self._found_at) > 0
        self._found_at, self._revision = found.time, imu.revision
        if not imu.stream:
            return
        is_measured &= bool((shares[3:] > 0.9 * self._axes[3:] - 1e-9).all())
        turn, seconds = difference(found.pose, origin.pose)[3:], found.time - origin.time
        for own in (each for each in predictions if each.source is Source.IMU):
            errors = [difference(found.pose, p.state.pose) * shares for p in (own, others[0])]
            self._learn_noise(own, errors[0], shares)
            self._judge_accelerometer(own, found, shares)
            if is_measured:
                self._judge_gyro(turn, errors[0][3:], errors[1][3:], seconds)
        if is_measured:
            end = self._sweep.stamp + self._sweep.middle
            imu.calibrate(end - seconds, end, turn @ self._sweep.turned)

    def _judge_gyro(self, turn: Array, error: Array, rival: Array, seconds: float) -> None:
        # A bias can stand in for a steady turn, but proves nothing.
        raw = turn - error + self._sweep.turned @ self._imu.calibration.gyro_bias * seconds
        self._imu.judge(error**2, rival**2, float(min(turn @ turn, raw @ raw)), LIDAR_ERROR**2)

    def _judge_accelerometer(self, own: Prediction, found: State, shares: Array) -> None:
        """Its rival is the last step repeated: the state's velocity would share its errors."""
        origin, self._resting = own.origin, max(self._resting - 1, 0)
        seconds = found.time - origin.time
        step, earlier = difference(found.pose, origin.pose)[:3], self._velocity
        self._velocity = step / seconds
        if earlier is None or not (self._imu.is_trusted and own.state.extra[FORCE_BIAS].any()):
            self._misses[:] = 0.0
            return
        errors = difference(found.pose, own.state.pose)[:3], step - seconds * earlier
        own_square, rival = (float(((each * shares[:3]) ** 2).sum()) for each in errors)
        # Until it is known, gravity's error is no fault of the accelerometer.
        excused = (MAP_ERROR * self.lengths[0]) ** 2 + (
            deviation_of(own.state, DOWN) * seconds**2
        ) ** 2
        self._misses = MEMORY * self._misses + (own_square, rival + excused)
        if self._misses[0] > WORSE * self._misses[1] > 0:
            self._misses, self._resting, self._revision = np.zeros(2), REST_STEPS, -1
            self._imu.say_once("the accelerometer contradicts the lidar; using the gyro alone")

    def _learn_noise(self, own: Prediction, error: Array, shares: Array) -> None:
        """The error is shared between the step's noise and what was uncertain before."""
        noise, total = (
            each.diagonal()[POSE] + 1e-300 for each in (own.noise, own.state.covariance)
        )
        factors = self._imu.noise.variances(np.ones(6))
        self._imu.noise.learn(
            error, total / factors, shares * np.sqrt(np.minimum(noise / total, 1))
        )

    def _predict(self, other: Prediction, rows: Array, sweep: Sweep, axes: Array) -> Prediction:
        """Return what the IMU expects, with the translation of an `other` model if it has none."""
        state, time = other.origin, other.state.time
        seconds, has_force = time - state.time, bool(np.isfinite(rows[:, 4]).any())
        if has_force and not (is_known := np.isfinite(rows[:, 4])).all():
            has_force = is_known.mean() > 0.8
            for column in rows.T[4:]:
                column[:] = np.interp(rows[:, 0], rows[is_known, 0], column[is_known])
        if not len(state.extra):
            mean = np.zeros(12)
            mean[GYRO_BIAS] = sweep.turned @ self._imu.calibration.gyro_bias
            state = state.with_extra(mean, FIRST_DEVIATIONS**2)
        rows[:, 1:4] *= axes[3:]
        biases = state.extra[:6] * np.append(axes[3:], (1, 1, 1))
        summed = preintegrate(rows, biases, np.array([-seconds, 0.0]))
        if has_force and not state.extra[DOWN].any():
            state = _with_gravity(state, -state.pose[:3, :3] @ summed.delta_velocity[1, :, 3])
        rotation, after = summed.rotations[1], summed.rates[1]
        turn = log(rigid(rotation))[3:]

        own = self._variances(rows, summed, turn, seconds, sweep) * axes
        noise, coupling = np.zeros((12, 12)), np.zeros((12, len(state.covariance)))
        rate = own[3:] / min(seconds, sweep.duration or seconds) ** 2
        diagonal = np.zeros(12)
        diagonal[3:6], diagonal[9:12] = own[3:], rate
        coupling[3:6, _columns(GYRO_BIAS)] = (
            -rotation.T @ summed.delta_velocity[1, :, :3] * axes[3:, None]
        )
        coupling[9:12, _columns(GYRO_BIAS)] = -np.diag(axes[3:] * 1.0)

        uses_force = (
            has_force and other.source is Source.VELOCITY and self._may_use_force(state, axes)
        )
        if uses_force:
            shift, velocity = by_force(state, summed, seconds)
            _couple(state, summed, seconds, velocity, coupling)
            of_map = self._imu.noise.factors[:3] * (MAP_ERROR * self.lengths[0]) ** 2
            diagonal[:3], diagonal[6:9] = own[:3] * seconds**2 / 3 + of_map, own[:3]
            noise[(0, 1, 2), (6, 7, 8)] = noise[(6, 7, 8), (0, 1, 2)] = own[:3] * seconds / 2
        else:
            step, velocity = invert(state.pose) @ other.state.pose, other.state.twist[:3]
            shift = step[:3, 3]
            if other.source is Source.VELOCITY or sweep.prior is None:
                shift = mean_rotation(turn) @ log(step)[:3]
                coupling[:3, 6:9], coupling[6:9, 6:9] = seconds * np.diag(axes[:3] * 1.0), _EYE
            noise[np.ix_(_LINEAR, _LINEAR)] = other.noise[np.ix_(_LINEAR, _LINEAR)]
        noise += np.diag(diagonal)
        moved = state.moved(
            time, rigid(rotation, shift), np.append(velocity, after), coupling, noise
        )
        moved.covariance[SIZE:, SIZE:] += np.diag(WALKS**2 * seconds)
        if sweep.duration:
            pull = (
                (moved.extra[DOWN] @ moved.pose[:3, :3], moved.extra[LEVER]) if uses_force else None
            )
            moved = replace(moved, path=path_through(sweep, moved.twist, rows, biases, pull))
        return Prediction(
            moved, noise, other.log_weight, Source.IMU, other.origin, other.follows_gap
        )

    def _variances(
        self, rows: Array, summed: Preintegrated, turn: Array, seconds: float, sweep: Sweep
    ) -> Array:
        """Return the (6,) variances that a step adds to the velocity, and to the angle."""
        change = summed.rates[1] - summed.rates[0]
        angle = ANGLE_WALK**2 * seconds + MAP_ERROR**2 + SCALE_ERROR**2 * (turn @ turn)
        angle += CLOCK_ERROR**2 * (change @ change)
        variances = self._imu.noise.variances(np.repeat([VELOCITY_WALK**2 * seconds, angle], 3))
        if (count := len(rows) - 2) > 0:
            # Second differences show vibration, and the motion that a slow IMU misses.
            bends = rows[2:, 1:] - 2 * rows[1:-1, 1:] + rows[:-2, 1:]
            period = (rows[-1, 0] - rows[0, 0]) / (count + 1)
            rough = np.einsum("ni,ni->i", bends, bends) * (period * seconds / (6 * count))
            variances += np.fmax(rough[[3, 4, 5, 0, 1, 2]], 0.0)
        if (mounting := self._imu.calibration.covariance).any():
            across = np.vstack([skew(summed.delta_velocity[1, :, 3]), skew(turn)]) @ sweep.turned
            variances += np.fmax(((across @ mounting) * across).sum(axis=1), 0.0)
        return variances

    def _may_use_force(self, state: State, axes: Array) -> bool:
        if self._resting or not axes.all():
            return False
        if state.observed is None or state.observed[:3, :3].trace() > 2.5:
            return True
        return deviation_of(state, DOWN) < KNOWN_GRAVITY


def deviation_of(state: State, block: slice) -> float:
    """Return the root mean square standard deviation of a block of `State.extra`."""
    return math.sqrt(state.covariance.diagonal()[_columns(block)].sum() / 3)


def _columns(block: slice) -> slice:
    """Return the place in the covariance of a block of `State.extra`."""
    return slice(SIZE + block.start, SIZE + block.stop)


def _with_gravity(state: State, down: Array) -> State:
    """Return the state with gravity along a (3,) vector. Its size is surer than its direction."""
    extra, covariance, block = state.extra.copy(), state.covariance.copy(), _columns(DOWN)
    way = down / (math.hypot(*down) + 1e-300)
    extra[DOWN] = GRAVITY * way
    covariance[block, block] -= (FIRST_DEVIATIONS[DOWN][0] ** 2 - GRAVITY_SIZE**2) * np.outer(
        way, way
    )
    return replace(state, extra=extra, covariance=covariance)


def by_force(state: State, summed: Preintegrated, seconds: float) -> tuple[Array, Array]:
    """Return a step's (3,) translation, and the velocity at its end.

    The IMU moves at ``v - w x lever``, and gains gravity and the specific force.
    """
    rotation, (before, after), lever = summed.rotations[1], summed.rates, state.extra[LEVER]
    down, start = state.extra[DOWN] @ state.pose[:3, :3], state.twist[:3] - skew(before) @ lever
    shift = (
        seconds * (start + seconds / 2 * down)
        + summed.delta_position[1, :, 3]
        + rotation @ lever
        - lever
    )
    return shift, (start + seconds * down + summed.delta_velocity[1, :, 3]) @ rotation + skew(
        after
    ) @ lever


def _couple(
    state: State, summed: Preintegrated, seconds: float, velocity: Array, coupling: Array
) -> None:
    """Write the derivatives of `by_force` to the rows of `coupling` for position and velocity."""
    delta_velocity, delta_position, back = (
        summed.delta_velocity[1],
        summed.delta_position[1],
        summed.rotations[1].T,
    )
    (before, after), to_sensor = map(skew, summed.rates), state.pose[:3, :3].T
    # Both are linear in the same blocks, and are first written in the axes at the step's start.
    of_start, of_down = np.array([[seconds, 1.0], [seconds**2 / 2, seconds]])[:, :, None, None]
    rows = np.zeros((2, 3, coupling.shape[1]))
    rows[..., 3:6], rows[..., 6:9] = of_down * skew(to_sensor @ state.extra[DOWN]), of_start * _EYE
    rows[..., _columns(GYRO_BIAS)] = (
        np.array([skew(delta_position[:, 3] / 3), skew(delta_velocity[:, 3] / 2)])
        @ delta_velocity[:, :3]
    )
    rows[..., _columns(FORCE_BIAS)] = -delta_position[:, :3], -delta_velocity[:, :3]
    rows[..., _columns(DOWN)], rows[..., _columns(LEVER)] = of_down * to_sensor, -of_start * before
    rows = back @ rows
    rows[..., _columns(LEVER)] += (_EYE - back, after)
    coupling[:3] = rows[0]
    coupling[6:9] = rows[1] + skew(velocity - after @ state.extra[LEVER]) @ coupling[3:6]
