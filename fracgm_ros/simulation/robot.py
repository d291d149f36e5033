"""What a simulated robot knows of its own motion: wheel odometry and a gyro, both with errors."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fracgm_ros.geometry import Array, exp, invert, log


@dataclass(frozen=True)
class Proprioception:
    """The errors of wheels and gyro."""

    wheel_noise: float = 0.02  # standard deviation of each step, as a share of it
    slip: float = 0.0  # share by which the wheels overstate the distance
    gyro_noise: float = 0.002  # rad/s; standard deviation of a sample, and of the constant bias

    def wheels(self, poses: Array, rng: np.random.Generator) -> Array:
        """Return the (N, 4, 4) ``T_odom_base`` that wheels give for true poses of the base."""
        found = [np.eye(4)]
        for twist in _steps(poses):
            factors = rng.normal(1.0, self.wheel_noise, 6) * np.repeat([1 + self.slip, 1.0], 3)
            found.append(found[-1] @ exp(twist * factors))
        return np.array(found)

    def rates(self, poses: Array, period: float, rng: np.random.Generator) -> Array:
        """Return a gyro's (N, 3) rad/s at true poses that are `period` seconds apart."""
        between = _steps(poses)[:, 3:] / period
        true = (np.vstack([between[:1], between]) + np.vstack([between, between[-1:]])) / 2
        bias = rng.normal(0, self.gyro_noise, 3)
        rates: Array = true + bias + rng.normal(0, self.gyro_noise, true.shape)
        return rates


def _steps(poses: Array) -> Array:
    return np.array([log(invert(a) @ b) for a, b in pairwise(poses)])
