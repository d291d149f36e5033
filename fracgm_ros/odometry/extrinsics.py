"""From what is known of a sensor's frame to the same of the body that carries it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracgm_ros.geometry import Array, invert, skew
from fracgm_ros.registration.result import UNKNOWN_VARIANCE


@dataclass(frozen=True, eq=False)
class FrameState:
    """Where a frame is in its parent, how it moves, and how well both are known.

    Attributes:
        pose: 4x4 ``T_parent_frame``.
        covariance: 6x6; the frame's origin, then rotation (rad) about the parent's fixed axes.
        twist: (6,) linear, then angular (rad/s) velocity, in the frame itself; None if unknown.
        twist_covariance: 6x6, in the twist's order; None if unknown.
    """

    pose: Array
    covariance: Array
    twist: Array | None = None
    twist_covariance: Array | None = None


def state_of_base(sensor: FrameState, T_base_sensor: Array, T_new_parent: Array) -> FrameState:
    """Return the state of the base that `sensor` is fixed to, in a new parent frame."""
    T_parent_base = sensor.pose @ invert(T_base_sensor)
    # Rotating the sensor by a small angle w moves the base's origin by w x lever.
    lever = T_parent_base[:3, 3] - sensor.pose[:3, 3]
    jacobian = _on_both_halves(T_new_parent[:3, :3]) @ _with_lever(lever)
    pose, covariance = T_new_parent @ T_parent_base, jacobian @ sensor.covariance @ jacobian.T
    if sensor.twist is None or sensor.twist_covariance is None:
        return FrameState(pose, covariance)
    adjoint = _with_lever(-T_base_sensor[:3, 3]) @ _on_both_halves(T_base_sensor[:3, :3])
    twist_covariance = adjoint @ sensor.twist_covariance @ adjoint.T
    return FrameState(pose, covariance, adjoint @ sensor.twist, twist_covariance)


def without_twist(pose: Array, covariance: Array) -> FrameState:
    """Return the state of a frame whose twist is unknown."""
    return FrameState(pose, covariance, np.zeros(6), UNKNOWN_VARIANCE * np.eye(6))


def _on_both_halves(rotation: Array) -> Array:
    """Return the 6x6 matrix of ``(v, w) -> (R v, R w)``."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = rotation
    return both


def _with_lever(lever: Array) -> Array:
    """Return the 6x6 matrix of ``(v, w) -> (v + w x lever, w)``."""
    matrix = np.eye(6)
    matrix[:3, 3:] = -skew(lever)
    return matrix
