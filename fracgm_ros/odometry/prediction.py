"""Where the next scan is expected: at constant velocity, or as a motion prior says."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, exp, invert, log, rigid
from fracgm_ros.odometry.sweep import Sweep

# Surfels facing a direction with which one step measures the velocity along it. With fewer, up
# to so many steps are averaged: the last shapes before a bare corridor are seen poorly.
FIRM_CONSTRAINT, MOST_AVERAGED = 100.0, 10
# Scan radii. A prior that departs further from constant velocity has jumped, unless a scan agrees.
MAX_PRIOR_JUMP = 0.5


class Guess(NamedTuple):
    """A 4x4 ``T_last_scan`` to start from, and the one that degenerate directions keep."""

    start: Array
    carried: Array
    is_prior: bool = False


class Motion:
    """The `twist` between the last two scans, and what the priors were at the last."""

    def __init__(self, first: Sweep) -> None:
        self.twist: Array = np.zeros(6)
        self._earlier_twist, self._steps = self.twist, 0
        self._prior, self._rotation_prior = first.prior, first.rotation_prior

    @property
    def is_known(self) -> bool:
        """Whether a velocity has been measured."""
        return self._steps > 0

    def guesses(self, sweep: Sweep, seconds: float, radius: float) -> list[Guess]:
        """Return what the priors say, if there are any, then what constant velocity says."""
        steady = exp(seconds * self.twist)
        # A robot keeps its speed in a degenerate direction, but it does not go on pitching.
        guesses = [Guess(steady, rigid(None, steady[:3, 3]))]
        if (told := self._told(sweep, steady)) is None:
            return guesses
        has_jumped = math.dist(told[:3, 3], steady[:3, 3]) > MAX_PRIOR_JUMP * radius
        return [Guess(told, guesses[0].carried if has_jumped else told, not has_jumped), *guesses]

    def told_twist(self, sweep: Sweep, seconds: float) -> Array | None:
        """Return the twist within a sweep according to the priors; None without any.

        A track's first sweep is distorted, and the second must be so too to fit it.
        """
        if not self.is_known:
            return None
        told = self._told(sweep, exp(seconds * self.twist))
        twist = None if told is None else log(told) / seconds
        if sweep.angular_velocity is None:
            return twist
        return np.concatenate(
            [(self.twist if twist is None else twist)[:3], sweep.angular_velocity]
        )

    def update(self, sweep: Sweep, measured: Array, constraint: Array) -> None:
        """Take the measured twist; but where little constrains the pose, average the velocity."""
        self._steps += 1
        surfels, directions = np.linalg.eigh(constraint)
        gains = np.clip(surfels / FIRM_CONSTRAINT, 1 / min(self._steps, MOST_AVERAGED), 1.0)
        if self._prior is not None and sweep.prior is not None:
            gains[:] = 1.0
        change = directions * gains @ directions.T @ (measured - self.twist)[:3]
        self._earlier_twist = self.twist
        self.twist = np.concatenate([self.twist[:3] + change, measured[3:]])
        self._prior, self._rotation_prior = sweep.prior, sweep.rotation_prior

    def undo(self) -> None:
        """Go back to the twist before the last step, whose stamp was wrong."""
        self.twist = self._earlier_twist

    def _told(self, sweep: Sweep, steady: Array) -> Array | None:
        told = None
        if self._prior is not None and sweep.prior is not None:
            told = invert(self._prior) @ sweep.prior
        if self._rotation_prior is not None and sweep.rotation_prior is not None:
            translation = (steady if told is None else told)[:3, 3]
            told = rigid(self._rotation_prior.T @ sweep.rotation_prior, translation)
        return told
