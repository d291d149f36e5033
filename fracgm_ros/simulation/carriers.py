"""A lidar and an IMU that are carried by hand, by a drone or by a car, with exact ground truth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan
from fracgm_ros.simulation.robot import Proprioception
from fracgm_ros.simulation.scenes import Scene

# Samples a second, and the seconds for which the IMU runs before the first scan and after the last.
IMU_RATE, IMU_MARGIN = 200.0, 0.5
# Seconds in which a carrier that rests at first gets up to speed.
RUN_UP = 2.0


@dataclass(frozen=True)
class Carrier:
    """Goes along a scene's route at `speed` (m/s), `lift` metres above it, and sways.

    `sway` has the amplitudes of x, y and z (m) and of roll, pitch and yaw (deg). Each is the mean
    of two sines, with frequencies between the two `hertz`.
    """

    speed: float
    lift: float
    sway: tuple[float, ...]
    hertz: tuple[float, float]

    def path(self, scene: Scene, seed: int, rest: float | None) -> Callable[[Array], Array]:
        """Return the function from (N,) seconds to (N, 4, 4) ``T_world_sensor``.

        The carrier stands still for `rest` seconds; with None it is moving from the start.
        """
        rng = np.random.default_rng(seed)
        hertz, phases = rng.uniform(*self.hertz, (2, 6)), rng.uniform(0, 2 * np.pi, (2, 6))

        def poses_at(seconds: Array) -> Array:
            share, travel = np.ones(len(seconds)), seconds
            if rest is not None:
                s = np.clip((seconds - rest) / RUN_UP, 0, 1)
                share = s**3 * (10 - 15 * s + 6 * s**2)
                travel = RUN_UP * s**4 * (2.5 - 3 * s + s**2) + np.maximum(
                    seconds - rest - RUN_UP, 0
                )
            waves = np.sin(2 * np.pi * hertz * seconds[:, None, None] + phases).mean(axis=1)
            sway, poses = share[:, None] * waves * self.sway, scene.route(self.speed * travel)
            poses[:, :3, 3] += sway[:, :3] + (0, 0, self.lift)
            poses[:, :3, :3] @= Rotation.from_euler("xyz", sway[:, 3:], degrees=True).as_matrix()
            return poses

        return poses_at


CARRIERS = {
    "handheld": Carrier(1.2, 0.0, (0.08, 0.08, 0.04, 10, 14, 45), (0.5, 1.3)),
    "drone": Carrier(5.0, 2.5, (0.8, 0.8, 0.6, 20, 20, 30), (0.2, 0.6)),
    "car": Carrier(12.0, 0.0, (0.5, 0.1, 0.02, 0.8, 0.8, 0.5), (0.2, 0.5)),
}


@dataclass(frozen=True, eq=False)
class ImuSetup:
    """How an IMU differs from what a user would tell: its 4x4 ``T_lidar_imu``, the rad/s and the
    m/s^2 in its units, the seconds by which its clock is ahead, and a (3,) gyro bias in rad/s."""

    mount: Array = field(default_factory=lambda: np.eye(4))
    gyro_unit: float = 1.0
    force_unit: float = 1.0
    offset: float = 0.0
    gyro_bias: Array = field(default_factory=lambda: np.zeros(3))

    def record(self, path: Callable[[Array], Array], seconds: float, seed: int = 0) -> Array:
        """Return (N, 7) rows of stamp, rates and forces, for a lidar's path of this duration."""
        stamps = np.arange(-IMU_MARGIN, seconds + IMU_MARGIN, 1 / IMU_RATE)
        rng = np.random.default_rng(seed)
        rates, forces = Proprioception().imu(lambda t: path(t) @ self.mount, stamps, rng)
        rates = (rates + self.gyro_bias) / self.gyro_unit
        return np.column_stack([stamps + self.offset, rates, forces / self.force_unit])


def sweeps_along(
    scene: Scene, path: Callable[[Array], Array], count: int, lidar: Lidar, seed: int = 0
) -> list[SimulatedScan]:
    """Return the distorted sweeps of a lidar on a path."""
    scans = []
    for index in range(count):
        poses = path((stamp := index / lidar.rate) + lidar.column_times())
        points, times = lidar.sweep(scene, poses, np.random.default_rng([seed, index]))
        scans.append(SimulatedScan(stamp, points, times, poses[0]))
    return scans
