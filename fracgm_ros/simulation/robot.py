"""What a simulated robot knows of its own motion: wheel odometry and an IMU, both with errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array, exp, invert, log

# m/s^2, along the world's -z.
GRAVITY = 9.80665
# Seconds between the poses whose differences give an acceleration: short against any motion, and
# long against rounding.
DIFFERENCE_STEP = 1e-3


@dataclass(frozen=True)
class Proprioception:
    """The errors of wheels and IMU."""

    wheel_noise: float = 0.02  # standard deviation of each step, as a share of it
    slip: float = 0.0  # share by which the wheels overstate the distance
    gyro_noise: float = 0.002  # rad/s; standard deviation of a sample, and of the constant bias
    accelerometer_noise: float = 0.02  # m/s^2; the same

    def wheels(self, poses: Array, rng: np.random.Generator) -> Array:
        """Return the (N, 4, 4) ``T_odom_base`` that wheels give for true poses of the base."""
        found = [np.eye(4)]
        for twist in _steps(poses):
            factors = rng.normal(1.0, self.wheel_noise, 6) * np.repeat([1 + self.slip, 1.0], 3)
            found.append(found[-1] @ exp(twist * factors))
        return np.array(found)

    def imu(
        self, path: Callable[[Array], Array], stamps: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return (N, 3) rates in rad/s and (N, 3) specific forces in m/s^2, in the IMU's axes.

        `path` maps (N,) seconds to the true (N, 4, 4) ``T_world_imu``. At rest, forces point up.
        """
        step = DIFFERENCE_STEP
        before, now, after = (path(stamps + shift) for shift in (-step, 0.0, step))
        turns = before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3]
        rates = Rotation.from_matrix(turns).as_rotvec() / (2 * step)
        in_world = (before - 2 * now + after)[:, :3, 3] / step**2 + (0, 0, GRAVITY)
        forces = np.einsum("nji,nj->ni", now[:, :3, :3], in_world)
        for values, noise in (rates, self.gyro_noise), (forces, self.accelerometer_noise):
            values += rng.normal(0, noise, 3) + rng.normal(0, noise, values.shape)
        return rates, forces


def _steps(poses: Array) -> Array:
    return np.array([log(invert(a) @ b) for a, b in pairwise(poses)])
