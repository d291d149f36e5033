"""Whether a stream's sweeps are distorted as their times say, found by aligning two each way.

A driver may have undone the motion already and kept the times, and several cheap 2D scanners sweep
against the order of their ranges.
"""

from __future__ import annotations

import numpy as np

from fracgm_ros.odometry.local_map import LocalMap
from fracgm_ros.settings import Settings
from fracgm_ros.solver.with_prior import RESIDUAL
from fracgm_ros.tracking.alignment import align_to_map
from fracgm_ros.tracking.sensor import ScanView, Sensor3D
from fracgm_ros.tracking.state import POSE, State
from fracgm_ros.tracking.sweep import Sweep

# Voxels by which the motion must shift the ends of a sweep for a comparison to tell anything.
MIN_DISTORTION = 0.25
# Voxels: the robust scale at which the alignments are compared.
COMPARISON_SCALE = 0.1
# The log of the ratio of their costs, summed over scans, that settles the question; half of it
# overrules the times. One pair counts for no more.
DECISIVE = 0.3
# Comparisons with one earlier sweep. After them, a speed that tells more is waited for.
MOST_COMPARISONS = 8


class Skew:
    """`factor` is that of `Sweep.with_skew`."""

    def __init__(self, sensor: Sensor3D) -> None:
        self.factor, self._sensor = 1, sensor
        self._evidence = np.array([DECISIVE / 2 * (skew == 1) for skew in sensor.skews])
        self._comparisons, self._least_distortion = 0, MIN_DISTORTION
        self._earlier: tuple[Sweep, State] | None = None
        self.earlier_twist = self._twist = np.zeros(6)

    def begin(self, sweep: Sweep, state: State) -> None:
        """Compare later sweeps with this one."""
        self._earlier, self._twist = (sweep, state), state.twist

    def compare(self, sweep: Sweep, state: State, view: ScanView, size: float) -> bool:
        """Take a sweep as it was given, and its state; return whether `factor` has changed."""
        self.earlier_twist, self._twist = self._twist, state.twist
        second, first = np.sort(self._evidence)[-2:]
        if first - second > 1.5 * DECISIVE:
            return False
        distortion, change = (
            view.displacement(twist) * sweep.duration / 2 / size
            for twist in (state.twist, state.twist - self.earlier_twist)
        )
        is_steady = change < max(MIN_DISTORTION, distortion / 4)
        if self._earlier is None or distortion <= self._least_distortion:
            self._earlier = (sweep, state) if is_steady else self._earlier
            return False
        # After a change of motion, a sweep may hold none of the step; but hardly its reverse.
        tried = [k for k, skew in enumerate(self._sensor.skews) if skew or is_steady]
        if len(tried) < 2:
            return False
        costs = np.log(
            [self._cost(self._sensor.skews[k], sweep, state, size, view.settings) for k in tried]
        )
        lost = np.full(len(self._evidence), min(costs[0] - costs.min(), DECISIVE))
        lost[tried] = np.minimum(costs - costs.min(), DECISIVE)
        self._evidence -= lost
        self._comparisons += 1
        if self._comparisons % MOST_COMPARISONS == 0:
            self._earlier, self._least_distortion = (sweep, state), 1.5 * distortion
        before, self.factor = self.factor, self._sensor.skews[int(np.argmax(self._evidence))]
        return self.factor != before

    def _cost(
        self, skew: int, sweep: Sweep, state: State, size: float, settings: Settings
    ) -> float:
        """Return the mean Geman-McClure cost of the two sweeps, deskewed by this factor."""
        assert self._earlier is not None
        views = [
            self._sensor.view(each, skew * at.rates, size, settings).deskewed(skew * at.rates)
            for each, at in (self._earlier, (sweep, state))
        ]
        vague = {POSE.start: np.diag((10 * size / views[1].lengths) ** 2)}
        prior, grid = (
            State.at_rest(0.0, state.pose, vague),
            LocalMap(views[0], self._earlier[1].pose, size),
        )
        found = align_to_map(views[1], grid, prior, state.pose, size, settings).residuals
        squares = (found.table[RESIDUAL, : found.count] / (COMPARISON_SCALE * size)) ** 2
        return float(1 - ((1 + squares) ** -2).sum() / (found.count + 1))
