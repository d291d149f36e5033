"""Where the robot is taken to be before a track begins: from a message, a parameter or a file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, as_transform, rigid
from fracgm_ros.io.trajectories import pose_of

# Variances (m^2 and rad^2) of the axes that a message leaves at 0: what RViz sends for the others.
DEFAULT_VARIANCES = np.repeat([0.5**2, math.radians(15) ** 2], 3)


@dataclass(frozen=True, eq=False)
class Belief:
    """A 4x4 `pose` in the map, of `frame` or, if that is empty, of the robot's base.

    `covariance` is 6x6, or None for the localizer's default.
    """

    pose: Array
    covariance: Array | None = None
    frame: str = ""

    def equals(self, other: Belief | None) -> bool:
        """Return whether both say the same."""
        return other is not None and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )


def belief_of_message(message: Any) -> Belief:
    """Return the content of a PoseWithCovariance. Raises InputError."""
    try:
        pose = as_transform(pose_of(message.pose), "the initial pose")
    except ValueError as error:
        raise InputError("the initial pose is not finite, or not a rotation") from error
    covariance = np.array(message.covariance, np.float64).reshape(6, 6)
    if not np.isfinite(covariance).all():
        raise InputError("the initial pose's covariance is not finite")
    is_stated = covariance.diagonal() > 0
    if not is_stated.any():
        return Belief(pose)
    variances = np.where(is_stated, covariance.diagonal(), DEFAULT_VARIANCES)
    covariance = (covariance + covariance.T) / 2
    np.fill_diagonal(covariance, variances)
    is_definite = np.linalg.eigvalsh(covariance)[0] > 1e-9 * variances.min()
    return Belief(pose, covariance if is_definite else np.diag(variances))


def belief_at(x: float, y: float, z: float, roll: float, pitch: float, yaw: float) -> Belief:
    """Return a pose of the base. The angles are in radians, about fixed axes."""
    return Belief(rigid(Rotation.from_euler("xyz", (roll, pitch, yaw)).as_matrix(), (x, y, z)))
