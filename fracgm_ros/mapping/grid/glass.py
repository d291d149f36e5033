"""Glass: it answers only rays near its normal, and is seen through by all others.

So does someone who walks by, as far as one visit can tell. But a pane answers again on another
visit, in the same place and along the same line, and it stretches across that line.
"""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.mapping.grid.obstacles import DOUBTFUL, near_pairs, places_of

# Radians: the widest angle from its normal at which a pane answers.
CONE = 0.27
# Metres to each side, along the pane, within which it must answer on both visits.
STRETCH = 0.8
# Metres: the least length over which it must do so.
SHORTEST = 0.5
# Metres across the pane within which answers are from it; and more for each metre along it.
THICKNESS, SKEW = 0.04, 0.1
# Answers along the normal that a pane gives for each other one, at least.
ALIKE = 4.0
# Metres that the robot drives between two visits at least: more than it takes to pass a stretch.
BETWEEN_VISITS = 3.0


def may_be_glass(obstacles: Array) -> Array:
    """Return which obstacles have answered only along one line, and were seen through otherwise."""
    may_be: Array = obstacles["is_glint"] & (obstacles["spread"] < CONE)
    return may_be


def mark_glass(obstacles: Array, since: float) -> None:
    """Set `is_glass` of the glints on panes that have answered `since` so many metres."""
    rows = np.flatnonzero(obstacles["log_odds"] <= DOUBTFUL)
    cleared = obstacles[rows]
    is_glint = may_be_glass(cleared)
    new = np.flatnonzero(is_glint & (cleared["last"] >= since))
    places = places_of(cleared)
    numbers, other = near_pairs(places[new], places, STRETCH)
    own = new[numbers]
    offsets = (places[other] - places[own]) @ (1, 1j) * np.exp(-1j * cleared["bearing"][own])
    is_on_pane = np.abs(offsets.real) < THICKNESS + SKEW * np.abs(offsets.imag)
    is_alike = np.abs(np.sin(cleared["bearing"][other] - cleared["bearing"][own])) < CONE
    # Someone who walks along the pane's line is hit from other directions too.
    balance = np.bincount(numbers, is_on_pane * np.where(is_alike, 1.0, -ALIKE), len(new))
    is_glass, is_on_pane = balance > 0, is_on_pane & is_alike & is_glint[other]
    then = cleared["last"][own] - BETWEEN_VISITS
    for is_of_visit in cleared["first"][other] < then, cleared["last"][other] > then:
        low, high = np.full(len(new), np.inf), np.full(len(new), -np.inf)
        chosen = is_on_pane & is_of_visit
        np.minimum.at(low, numbers[chosen], offsets.imag[chosen])
        np.maximum.at(high, numbers[chosen], offsets.imag[chosen])
        is_glass &= high - low >= SHORTEST
    obstacles["is_glass"][rows[other[is_on_pane & is_glass[numbers]]]] = True
