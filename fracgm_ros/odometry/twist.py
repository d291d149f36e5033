"""The twist that a placed sweep is deskewed by. It comes from the poses, or from another sensor.

It is never fitted within the sweep, since a map that a wrong twist has bent would confirm it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, invert, log
from fracgm_ros.tracking.alignment import align
from fracgm_ros.tracking.candidate import PoseCandidate
from fracgm_ros.tracking.motion import Source
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import GATE, State
from fracgm_ros.tracking.voxel_map import Voxels

# Voxels by which another twist must move the ends of a sweep to be worth deskewing again.
LEAST_CHANGE = 0.1
# The factor on its cost by which one sweep fits clearly worse than another.
CLEARLY = 1.2
# The most times that a sweep is deskewed for the twist that its last alignment has given.
ROUNDS = 3


def mean_twist(before: State, found: PoseCandidate) -> Array:
    """Return the (6,) twist from the middle of the sweep `before`. It rests on no point times."""
    seconds = max(found.prediction.state.time - before.time, found.view.sweep.duration, 1e-6)
    return log(invert(before.pose) @ found.fit.pose) / seconds


def deskewed_again(
    found: PoseCandidate,
    map: Voxels,
    view_for: Callable[[State], ScanView],
    before: State,
    earlier_twist: Array,
    usual_cost: float,
) -> tuple[PoseCandidate, State]:
    """Return a scan deskewed for the twist that its pose shows, and its state.

    If it then fits clearly worse than usual, the twist was not steady since the sweep `before`. It
    may have changed as this sweep began, or only for a moment: then the `earlier_twist` holds.
    """
    if not found.view.sweep.duration:
        return found, found.state()
    predicted, turn = found.prediction.state, (invert(found.fit.pose) @ before.pose)[:3, :3]
    guesses: list[Callable[[PoseCandidate], Array] | None] = [
        lambda each: mean_twist(before, each),
        lambda each: 2 * mean_twist(before, each) - before.twist,
        lambda _: np.append(turn @ earlier_twist[:3], earlier_twist[3:]),
    ]
    is_refuted = found.fit.surprise > GATE / 2
    if found.prediction.source is Source.IMU or found.view.sweep.angular_velocity is not None:
        guesses.insert(int(is_refuted), None)  # the state's own, as a gyro has measured it
    trials: list[tuple[float, PoseCandidate, State]] = []
    for guess in guesses:
        trial, path = found, predicted.path
        for remaining in reversed(range(ROUNDS + 1)):
            state = trial.state()
            if guess:
                state = replace(state, twist=guess(trial), path=None)
            elif is_refuted:  # A gyro may still be right, though the velocity is not.
                state.twist[:3] = mean_twist(before, trial)[:3]
            change = trial.view.distortion(state.twist - trial.view.twist)
            if not remaining or (change < LEAST_CHANGE * map.voxel_size and state.path is path):
                break
            view, path = view_for(state), state.path
            trial = trial._replace(
                view=view, fit=align(view, map, predicted, trial.fit.pose, change)
            )
        trials.append((trial.fit.residuals.cost() * (CLEARLY if trials else 1), trial, state))
        if trials[-1][0] < CLEARLY * usual_cost:
            break
    return min(trials, key=lambda each: each[0])[1:]
