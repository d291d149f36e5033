"""Whether a stream's sweeps are distorted as their times say, found by aligning two each way.

A driver may have undone the motion already and kept the times, and several cheap 2D scanners sweep
against the order of their ranges.
"""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.odometry.local_map import LocalMap
from fracgm_ros.tracking.alignment import align
from fracgm_ros.tracking.sensor import ScanView, Sensor3D
from fracgm_ros.tracking.state import POSE, State
from fracgm_ros.tracking.sweep import Sweep

# Voxels by which the motion must shift the ends of a sweep for a comparison to tell anything.
MIN_DISTORTION = 0.5
# The log of the ratio of two costs, summed over scans, that settles the question; half of it
# overrules the times. One pair counts for no more.
DECISIVE = 0.3
# Comparisons with one earlier sweep. After them, a speed that tells more is waited for.
MOST_COMPARISONS = 8


class TimeDirection:
    """The `direction` of the point times: as stated (1), without motion (0), or reversed (-1)."""

    def __init__(self, sensor: Sensor3D) -> None:
        self.direction, self._sensor = 1, sensor
        self._evidence = np.array([DECISIVE / 2 * (each == 1) for each in sensor.directions])
        self._comparisons, self._least_distortion = 0, MIN_DISTORTION
        self._earlier: tuple[Sweep, State] | None = None

    def apply(self, sweep: Sweep) -> Sweep:
        """Return a sweep as it was measured."""
        return sweep.with_direction(self.direction)

    def begin(self, sweep: Sweep, state: State) -> None:
        """Compare later sweeps with this one."""
        self._earlier = sweep, state

    def compare(
        self, sweep: Sweep, state: State, view: ScanView, change: Array, fits: bool
    ) -> None:
        """Take a sweep as it was stated, the (6,) `change` of its twist, and whether it `fits`."""
        second, first = np.sort(self._evidence)[-2:]
        if first - second > 1.5 * DECISIVE:
            return
        per_twist = sweep.duration / 2 / view.voxel_size
        distortion, changed = (
            view.displacement(each) * per_twist for each in (state.twist, change)
        )
        is_steady = changed < max(MIN_DISTORTION, distortion / 4)
        if self._earlier is None or distortion <= self._least_distortion:
            self._earlier = (sweep, state) if is_steady and fits else self._earlier
            return
        # After a change of motion, a sweep may hold none of the step; but hardly its reverse.
        directions, pair = self._sensor.directions, (self._earlier, (sweep, state))
        tried = [k for k, direction in enumerate(directions) if direction or is_steady]
        if len(tried) < 2:
            return
        costs = np.log([self._cost(pair, directions[k], view) for k in tried])
        lost = np.full(len(directions), costs[0] - costs.min())
        lost[tried] = costs - costs.min()
        self._evidence -= np.minimum(lost, DECISIVE)
        self._comparisons += 1
        if self._comparisons % MOST_COMPARISONS == 0:
            self._earlier, self._least_distortion = (sweep, state), 1.5 * distortion
        self.direction = directions[int(np.argmax(self._evidence))]

    def _cost(self, pair: tuple[tuple[Sweep, State], ...], direction: int, view: ScanView) -> float:
        """Return how badly two sweeps fit each other if their times have this direction."""
        size, ((_, first), (_, second)) = view.voxel_size, pair
        earlier, later = (
            self._sensor.view(sweep, direction * at.twist, size, view.settings, path)
            for sweep, at in pair
            for path in [at.path if direction == 1 else None]
        )
        prior = State.at_rest(
            0.0, second.pose, {POSE.start: np.diag((10 * size / view.lengths) ** 2)}
        )
        return align(
            later, LocalMap(earlier, first.pose, size), prior, second.pose, size
        ).residuals.cost()
