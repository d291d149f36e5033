"""Motion models: each predicts the next state, with a noise that it learns from its own errors."""

from __future__ import annotations

import math
import statistics
from collections import deque
from enum import Enum
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, exp, invert, log, rigid
from fracgm_ros.tracking.state import POSE, State, difference
from fracgm_ros.tracking.sweep import Sweep

# Lengths are in scan radii, so that any unit and any size of scene will do. The standard deviations
# of the first velocity (radii/s, rad/s), and the least that it changes by in a second.
FIRST_SPEED, FIRST_RATE, LEAST_CHANGE = 4.0, 1.0, 0.1
# Seconds, and usual intervals: a velocity is kept for the longer of the two.
HORIZON, HORIZON_INTERVALS = 2.0, 3.0
# A step of this many usual intervals is a gap, in which the sensor may have gone anywhere.
GAP = 5.0
# Seconds after which a prediction can get no vaguer.
FORGOTTEN = 100.0
# The standard deviation of a stamp, in usual intervals.
STAMP_JITTER = 0.05
# The least standard deviation of a prior (radii, rad) after one radius or radian of motion, and
# the motion that a standing sensor is charged with in each step.
LEAST_PRIOR_ERROR, LEAST_MOTION = 0.02, 1e-3
# The weight of the latest error in a noise level, and the most times that level that it counts as.
LEARNING_RATE, MOST_SURPRISE = 0.1, 50.0
# The share of a change of speed that may be slip, if it is well over this many usual ones.
SLIP, SLIP_SIGMAS = 1.0, 2.0
# Standard deviations by which a prior's step must differ from the one expected to be a jump.
JUMP = 6.0


class Source(Enum):
    """What a prediction rests on."""

    VELOCITY = "constant velocity"
    PRIOR = "the prior"
    IMU = "the IMU"
    ODOMETRY = "odometry"


class Prediction(NamedTuple):
    """A predicted `state`, the 15x15 `noise` that its step added, and the log of its weight."""

    state: State
    noise: Array
    log_weight: float
    source: Source
    origin: State
    follows_gap: bool = False


class NoiseLevel:
    """How many times the least variance each of the six axes of a model errs by."""

    def __init__(self, factor: float) -> None:
        self.factors = np.full(6, factor)

    def variances(self, least: Array) -> Array:
        """Return the (6,) variances of a step. A sensor that errs about one axis may about all."""
        shared = self.factors.reshape(2, 3).sum(axis=1).repeat(3) / 30
        variances: Array = least * (self.factors + shared)
        return variances

    def learn(self, error: Array, least: Array, observed: Array) -> None:
        """Take a step's (6,) error, in the axes that were `observed` (0 to 1)."""
        latest = np.clip(error**2 / least, 1.0, MOST_SURPRISE * self.factors)
        self.factors += LEARNING_RATE * observed * (latest - self.factors)


class Motion:
    """Constant velocity, and the priors that come with the sweeps: wheels, or a given rotation."""

    def __init__(self, first: Sweep, radius: float) -> None:
        self._last, self._prior_step = first, np.zeros(6)
        self._velocity_noise, self._prior_noise = NoiseLevel(10.0), NoiseLevel(2.0)
        self._intervals: deque[float] = deque(maxlen=9)
        self.lengths = np.repeat([radius, 1.0], 3)

    def first_covariance(self, axes: Array) -> Array:
        """Return the 6x6 covariance of a twist that has not been measured."""
        return np.diag((self.lengths * np.repeat([FIRST_SPEED, FIRST_RATE], 3)) ** 2 * axes)

    def is_informed(self, sweep: Sweep) -> bool:
        """Return whether another sensor has measured the step to this sweep."""
        return self._measured(sweep, np.eye(4)) is not None

    def predict(
        self, hypothesis: tuple[State, float], sweep: Sweep, time: float, axes: Array
    ) -> list[Prediction]:
        """Return what the models expect at `time`, likeliest first."""
        state, log_weight = hypothesis
        interval = statistics.median_low(self._intervals or [max(time - state.time, 1e-3)])
        seconds = min(max(time - state.time, STAMP_JITTER * interval), FORGOTTEN)
        span = min(seconds, max(HORIZON, HORIZON_INTERVALS * interval))
        change = self._velocity_noise.variances((LEAST_CHANGE * self.lengths) ** 2 * seconds) * axes
        bend = change[3:] / max(seconds, interval) ** 2
        # The mean twist of a step is a random walk; within the sweep it has gone on by half.
        noise = _blocks(change * seconds**2, change * seconds, 1.5 * change, bend)
        noise[POSE, POSE] += np.outer(state.twist, state.twist) * (STAMP_JITTER * interval) ** 2
        steady = exp(span * state.twist * axes)
        by_twist = np.vstack([seconds * np.diag(axes * 1.0), np.eye(6)])
        moved = state.moved(time, steady, state.twist, by_twist, noise)
        by_velocity = Prediction(
            moved, noise, log_weight, Source.VELOCITY, state, seconds > GAP * interval
        )

        measured = self._measured(sweep, steady)
        if measured is None and sweep.angular_velocity is None:
            return [by_velocity]
        told = np.repeat([self._has(sweep, "prior"), measured is not None], 3) * axes
        step = log(steady if measured is None else measured) * axes
        jitter = (STAMP_JITTER * interval) ** 2
        twist = state.twist + told * (step - seconds * state.twist) * seconds / (
            seconds**2 + jitter
        )
        if sweep.angular_velocity is not None:
            twist[3:] = sweep.angular_velocity * axes[3:]
        # Priors run from stamp to stamp, and states from the middle of one sweep to the next.
        earlier, later = self._last.middle, sweep.middle
        motion = exp(step)
        if measured is not None and (earlier or later):
            turn = invert(state.pose) @ state.pose_after(-earlier) @ motion @ exp(later * twist)
            motion = turn if told[0] else rigid(turn[:3, :3], motion[:3, 3])
        own = self._prior_noise.variances(self._least_prior(step))
        least = own[:3].sum() + state.covariance[:3, :3].trace()
        # Wheels slip when they change their speed: the more so, the less usual that change is.
        sudden = (step - span * state.twist)[:3] ** 2
        usual = by_velocity.state.covariance[:3, :3].trace() * SLIP_SIGMAS**2
        own[:3] += SLIP**2 * sudden * sudden.sum() / (sudden.sum() + usual)
        own = np.where(told, own + change * (earlier**2 + later**2), change * seconds**2)
        rate = own * seconds / (seconds**2 + jitter)
        told_noise = _blocks(own, rate, rate * seconds / (seconds**2 + jitter) + change / 2, bend)
        moved = state.moved(time, motion, twist, by_twist * ~told, told_noise)
        # No robot leaves both its own speed and the prior's last one behind within a step.
        expected = JUMP**2 * (least + by_velocity.state.covariance[:3, :3].trace())
        misses = (step - span * state.twist)[:3], (step - self._prior_step)[:3]
        has_jumped = min(miss @ miss for miss in misses) > min(expected, self.lengths[0] ** 2)
        by_prior = Prediction(moved, told_noise, log_weight - 2.0 * has_jumped, Source.PRIOR, state)
        by_velocity = by_velocity._replace(log_weight=log_weight - 2.0 * (not has_jumped))
        return [by_velocity, by_prior] if has_jumped else [by_prior, by_velocity]

    def learn(self, predictions: list[Prediction], found: State, observed: Array) -> None:
        """Compare the predictions from one state with the state that a scan has `found`."""
        shares = np.clip(observed.diagonal(), 0.0, 1.0)
        for prediction in predictions:
            error, origin = difference(found.pose, prediction.state.pose), prediction.origin
            if prediction.source is Source.PRIOR:
                step = difference(prediction.state.pose, origin.pose)
                self._prior_noise.learn(error, self._least_prior(step), shares)
            else:
                seconds = min(max(found.time - origin.time, 1e-3), FORGOTTEN)
                self._intervals.append(seconds)
                least = (LEAST_CHANGE * self.lengths) ** 2 * seconds**3
                known = (
                    prediction.state.covariance.diagonal()[POSE] - prediction.noise.diagonal()[POSE]
                )
                trust = prediction.noise.diagonal()[POSE] / (
                    prediction.noise.diagonal()[POSE] + known / 3 + 1e-300
                )
                self._velocity_noise.learn(error, least, shares * trust)

    def begin(self, sweep: Sweep) -> None:
        """Let the next priors count from this sweep's."""
        self._last = sweep

    def advance(self, sweep: Sweep) -> None:
        """Move on to a sweep: the next priors count from this one's."""
        if self._last.prior is not None and sweep.prior is not None:
            self._prior_step = log(invert(self._last.prior) @ sweep.prior)
        self._last = sweep

    def _has(self, sweep: Sweep, name: str) -> bool:
        return getattr(sweep, name) is not None and getattr(self._last, name) is not None

    def _least_prior(self, step: Array) -> Array:
        motion = math.hypot(*(step / self.lengths).tolist()) + LEAST_MOTION
        variances: Array = (LEAST_PRIOR_ERROR * self.lengths) ** 2 * motion
        return variances

    def _measured(self, sweep: Sweep, steady: Array) -> Array | None:
        """Return the 4x4 step between the stamps by the priors, completed from `steady`."""
        last, measured = self._last, None
        if last.prior is not None and sweep.prior is not None:
            measured = invert(last.prior) @ sweep.prior
        if last.rotation_prior is not None and sweep.rotation_prior is not None:
            translation = (steady if measured is None else measured)[:3, 3]
            measured = rigid(last.rotation_prior.T @ sweep.rotation_prior, translation)
        return measured


def _blocks(pose: Array, both: Array, twist: Array, acceleration: Array) -> Array:
    """Return the 15x15 noise with these diagonals."""
    noise, axes = np.diag(np.concatenate([pose, twist, acceleration])), np.arange(6)
    noise[axes, axes + 6] = noise[axes + 6, axes] = both
    return noise
