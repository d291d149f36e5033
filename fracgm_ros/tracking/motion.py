"""Motion models: each predicts the next state, with a noise that it learns from its own errors."""

from __future__ import annotations

import math
import statistics
from collections import deque
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, exp, invert, log, rigid
from fracgm_ros.tracking.state import GATE, POSE, State, difference
from fracgm_ros.tracking.sweep import Sweep

# Lengths are in scan radii, so that any unit and any size of scene will do.
# The standard deviations of the first velocity: radii/s, and rad/s.
FIRST_SPEED, FIRST_RATE = 4.0, 1.0
# The least that a velocity changes by in a second, in the same units.
LEAST_CHANGE = 0.1
# That least change for a 2D scanner, whose carrier keeps to a plane.
LEAST_CHANGE_2D = 0.06
# A step of this many usual intervals is a gap, in which the sensor may have gone anywhere.
GAP = 5.0
# Seconds, and usual intervals: a velocity is kept for the longer of the two.
HORIZON, HORIZON_INTERVALS = 2.0, 3.0
# The steps that tell the usual interval, and whether a speed is steady.
RECENT_STEPS = 9
# Seconds after which a prediction can get no vaguer.
FORGOTTEN = 100.0
# The standard deviation of a stamp, in usual intervals.
STAMP_JITTER = 0.05
# The least standard deviation of a prior (radii, rad) after one radius or radian of motion, and
# the motion that a standing sensor is charged with in each step.
LEAST_PRIOR_ERROR, LEAST_MOTION = 0.02, 1e-3
# The weight of the latest error in a noise level, and the most times that level that it counts as.
LEARNING_RATE, MOST_SURPRISE = 0.1, 50.0
# A change of speed may all be slip, if it is well over this many usual ones.
SLIP_SIGMAS = 2.0
# Standard deviations by which a prior's step must differ from the one expected to be a jump.
JUMP = 6.0
# The log weight of a prediction beside a likelier one.
LESS_LIKELY = -2.0


class Source(Enum):
    """What a prediction rests on."""

    VELOCITY = "constant velocity"
    PRIOR = "the prior"
    IMU = "the IMU"
    ODOMETRY = "odometry"


class Prediction(NamedTuple):
    """A predicted `state`, the 12x12 `noise` that its step added, and the log of its weight."""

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
        # Least squares of a prior's errors on its steps: wheels of the wrong size, or a veer.
        self._errors_by_step, self._squared_steps = np.zeros((6, 6)), np.eye(6) / 4
        self._least_change = LEAST_CHANGE_2D if first.is_2d else LEAST_CHANGE
        self._intervals: deque[float] = deque(maxlen=RECENT_STEPS)
        self._twists = deque([np.zeros(6)], RECENT_STEPS + 1)  # the latest, and those before
        self.lengths = np.repeat([radius, 1.0], 3)

    def first_covariance(self, axes: Array) -> Array:
        """Return the 6x6 covariance of a twist that has not been measured."""
        return np.diag((self.lengths * np.repeat([FIRST_SPEED, FIRST_RATE], 3)) ** 2 * axes)

    def at_rest_unless_steady(self, found: State, weak: Array, voxel_size: float) -> State:
        """Return a state at rest along the (6, K) `weak` motions whose speed has not been steady.

        One step along them may only have matched the lidar's rings to each other, and nothing would
        correct its speed. Only a step that was measured at over a voxel holds for the next.
        """
        twist, recent = found.twist, np.array(self._twists)[:-1]
        for motion in weak.T:
            coordinate = motion * self.lengths**2 / (motion**2 @ self.lengths**2)
            speed, earlier = coordinate @ twist, recent @ coordinate
            is_measured = found.observed is None or coordinate @ found.observed @ motion > 0.5
            is_fast = is_measured and abs(speed) * self._intervals[-1] > voxel_size
            if not is_fast and abs(earlier.mean()) <= 2 * earlier.std():
                twist = twist - motion * speed
        return replace(found, twist=twist)

    def is_informed(self, sweep: Sweep) -> bool:
        """Return whether another sensor has measured the step to this sweep."""
        return self._measured(sweep, np.eye(4)) is not None

    def predict(self, state: State, sweep: Sweep, time: float, axes: Array) -> list[Prediction]:
        """Return what the models expect at `time`, likeliest first."""
        interval = statistics.median_low(self._intervals or [max(time - state.time, 1e-3)])
        seconds = min(max(time - state.time, STAMP_JITTER * interval), FORGOTTEN)
        span = min(seconds, max(HORIZON, HORIZON_INTERVALS * interval))
        change = self._velocity_noise.variances(self._least_variances() * seconds) * axes
        # The mean twist of a step is a random walk; within the sweep it has gone on by half.
        noise = _blocks(change * seconds**2, change * seconds, 1.5 * change)
        noise[POSE, POSE] += np.outer(state.twist, state.twist) * (STAMP_JITTER * interval) ** 2
        steady = exp(span * state.twist * axes)
        by_twist = np.vstack([seconds * np.diag(axes * 1.0), np.eye(6)])
        moved = state.moved(time, steady, state.twist, by_twist, noise)
        by_velocity = Prediction(
            moved, noise, 0.0, Source.VELOCITY, state, seconds > GAP * interval
        )

        measured = self._measured(sweep, steady)
        if measured is None and sweep.angular_velocity is None:
            return [by_velocity]
        measured_axes = np.repeat([self._has(sweep, "prior"), measured is not None], 3) * axes
        step = log(steady if measured is None else measured) * axes
        step += measured_axes * self._systematic_error(step)
        jitter = (STAMP_JITTER * interval) ** 2
        twist = state.twist + measured_axes * (step - seconds * state.twist) * seconds / (
            seconds**2 + jitter
        )
        if sweep.angular_velocity is not None:
            twist[3:] = sweep.angular_velocity * axes[3:]
        # Priors run from stamp to stamp, and states from the middle of one sweep to the next.
        earlier, later = self._last.middle, sweep.middle
        motion = exp(step)
        if measured is not None and (earlier or later):
            turn = invert(state.pose) @ state.pose_after(-earlier) @ motion @ exp(later * twist)
            motion = turn if measured_axes[0] else rigid(turn[:3, :3], motion[:3, 3])
        own = self._prior_noise.variances(self._least_prior(step))
        least = own[:3].sum() + state.covariance[:3, :3].trace()
        # Wheels slip when they change their speed: the more so, the less usual that change is.
        sudden = (step - span * state.twist)[:3] ** 2
        usual = by_velocity.state.covariance[:3, :3].trace() * SLIP_SIGMAS**2
        own[:3] += sudden * sudden.sum() / (sudden.sum() + usual)
        own = np.where(measured_axes, own + change * (earlier**2 + later**2), change * seconds**2)
        rate = own * seconds / (seconds**2 + jitter)
        noise = _blocks(own, rate, rate * seconds / (seconds**2 + jitter) + change / 2)
        moved = state.moved(time, motion, twist, by_twist * ~measured_axes, noise)
        # No robot leaves both its own speed and the prior's last one behind within a step.
        expected = JUMP**2 * (least + by_velocity.state.covariance[:3, :3].trace())
        misses = (step - span * state.twist)[:3], (step - self._prior_step)[:3]
        has_jumped = min(miss @ miss for miss in misses) > expected
        by_prior = Prediction(moved, noise, LESS_LIKELY * has_jumped, Source.PRIOR, state)
        by_velocity = by_velocity._replace(log_weight=LESS_LIKELY * (not has_jumped))
        return [by_velocity, by_prior] if has_jumped else [by_prior, by_velocity]

    def learn(self, predictions: list[Prediction], found: State, observed: Array) -> None:
        """Compare the predictions from one state with the state that a scan has `found`."""
        shares = np.clip(observed.diagonal(), 0.0, 1.0)
        # A speed that was only carried on is no evidence: a measured one is repeated in its place.
        measured = self._twists[0 if len(self._twists) > RECENT_STEPS else -1]
        self._twists.append(measured + observed @ (found.twist - measured))
        for prediction in predictions:
            predicted, origin = prediction.state, prediction.origin
            error = difference(found.pose, predicted.pose)
            if prediction.source is Source.PRIOR:
                self._learn_prior(difference(predicted.pose, origin.pose), error, shares)
                continue
            seconds = min(max(found.time - origin.time, 1e-3), FORGOTTEN)
            self._intervals.append(seconds)
            # What was uncertain before the step has its part in the error.
            noise = prediction.noise.diagonal()[POSE]
            part = noise / (noise + (predicted.covariance.diagonal()[POSE] - noise) / 3 + 1e-300)
            self._velocity_noise.learn(error, self._least_variances() * seconds**3, shares * part)

    def begin(self, sweep: Sweep) -> None:
        """Let the next priors count from this sweep's."""
        self._last = sweep

    def advance(self, sweep: Sweep) -> None:
        """Move on to a sweep: the next priors count from this one's."""
        if self._last.prior is not None and sweep.prior is not None:
            self._prior_step = log(invert(self._last.prior) @ sweep.prior)
        self._last = sweep

    def _learn_prior(self, step: Array, error: Array, shares: Array) -> None:
        """Learn the noise of a prior; and unless it has slipped, its systematic error."""
        least, weight = self._least_prior(step), shares.min(initial=1, where=step != 0)
        if np.all(error**2 < GATE * (noise := self._prior_noise.variances(least))):
            # Along an axis where a step is mere noise, its error undoes it, whatever the scale.
            is_moving = np.minimum(step**2, self._prior_step**2) > noise
            weighted = weight * is_moving * step / self.lengths / self._motion_of(step)
            whole = error * shares + self._systematic_error(step)
            self._errors_by_step += np.outer(whole / self.lengths, weighted)
            self._squared_steps += np.outer(step / self.lengths, weighted)
        self._prior_noise.learn(error, least, shares)

    def _least_variances(self) -> Array:
        variances: Array = (self._least_change * self.lengths) ** 2
        return variances

    def _has(self, sweep: Sweep, name: str) -> bool:
        return getattr(sweep, name) is not None and getattr(self._last, name) is not None

    def _motion_of(self, step: Array) -> float:
        return math.hypot(*(step / self.lengths).tolist()) + LEAST_MOTION

    def _least_prior(self, step: Array) -> Array:
        variances: Array = (LEAST_PRIOR_ERROR * self.lengths) ** 2 * self._motion_of(step)
        return variances

    def _systematic_error(self, step: Array) -> Array:
        """Return the (6,) error that a prior has so far made on such a step."""
        weights = np.linalg.solve(self._squared_steps, step / self.lengths)
        error: Array = self.lengths * (self._errors_by_step @ weights)
        return error

    def _measured(self, sweep: Sweep, steady: Array) -> Array | None:
        """Return the 4x4 step between the stamps by the priors, completed from `steady`."""
        last, measured = self._last, None
        if last.prior is not None and sweep.prior is not None:
            measured = invert(last.prior) @ sweep.prior
        if last.rotation_prior is not None and sweep.rotation_prior is not None:
            translation = (steady if measured is None else measured)[:3, 3]
            measured = rigid(last.rotation_prior.T @ sweep.rotation_prior, translation)
        return measured


def _blocks(pose: Array, both: Array, twist: Array) -> Array:
    """Return the 12x12 noise with these diagonals."""
    noise, axes = np.diag(np.concatenate([pose, twist])), np.arange(6)
    noise[axes, axes + 6] = noise[axes + 6, axes] = both
    return noise
