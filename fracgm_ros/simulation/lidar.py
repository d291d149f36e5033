"""A spinning lidar, and drives with exact ground truth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.simulation.ray_casting import cast_fans
from fracgm_ros.simulation.scenes import Scene


@dataclass(frozen=True)
class Lidar:
    """A spinning lidar: x ahead, z up. A sweep starts behind it and turns anticlockwise."""

    beams: int = 32
    columns: int = 1024
    elevation_deg: tuple[float, float] = (-22.0, 12.0)  # lowest and highest beam
    max_range: float = 80.0  # m
    noise: float = 0.01  # m; standard deviation along the ray
    rate: float = 10.0  # sweeps a second

    def scan(self, scene: Scene, T_world_sensor: Array, seed: int = 0) -> Array:
        """Return the (N, 3) points, in the sensor's frame, seen from one 4x4 pose."""
        return self.sweep(scene, T_world_sensor, np.random.default_rng(seed))[0]

    def column_times(self) -> Array:
        """Return the (columns,) seconds from the start of a sweep to each column."""
        return np.arange(self.columns) / (self.columns * self.rate)

    def sweep(self, scene: Scene, poses: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return (N, 3) points and their (N,) times, seen from one pose or one for each column."""
        azimuths = np.linspace(-np.pi, np.pi, self.columns, endpoint=False)
        elevations = np.radians(np.linspace(*self.elevation_deg, self.beams))
        T_sensor_fan = np.tile(np.eye(4), (self.columns, 1, 1))
        T_sensor_fan[:, 0, 0] = T_sensor_fan[:, 1, 1] = np.cos(azimuths)
        T_sensor_fan[:, 1, 0], T_sensor_fan[:, 0, 1] = np.sin(azimuths), -np.sin(azimuths)
        ranges = cast_fans(scene.solids, poses @ T_sensor_fan, elevations, self.max_range)
        column, beam = np.nonzero(np.isfinite(ranges))
        distance = ranges[column, beam] + rng.normal(0.0, self.noise, len(beam))
        level, height = distance * np.cos(elevations)[beam], distance * np.sin(elevations)[beam]
        x, y = level * np.cos(azimuths)[column], level * np.sin(azimuths)[column]
        return np.column_stack([x, y, height]), self.column_times()[column]


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    """One sweep and the truth about it.

    Attributes:
        stamp: seconds from the start of the drive to the start of the sweep.
        points: (N, 3), each in the sensor's frame at the time it was measured.
        times: (N,) seconds after `stamp`; None if the whole sweep was taken at `stamp`.
        pose: the true 4x4 ``T_world_sensor`` at `stamp`.
    """

    stamp: float
    points: Array
    times: Array | None
    pose: Array


def drive(
    scene: Scene,
    count: int,
    lidar: Lidar | None = None,
    *,
    speed: float | None = None,
    distort: bool = False,
    seed: int = 0,
) -> Iterator[SimulatedScan]:
    """Yield `count` scans along the scene's route, at `speed` (m/s; None: the scene's own).

    With `distort`, the sensor moves during each sweep and the points carry times.
    """
    lidar = lidar or Lidar()
    speed = scene.speed if speed is None else speed
    offsets = lidar.column_times() if distort else np.zeros(1)
    for index in range(count):
        stamp = index / lidar.rate
        poses = scene.route(speed * (stamp + offsets))
        points, times = lidar.sweep(scene, poses, np.random.default_rng([seed, index]))
        yield SimulatedScan(stamp, points, times if distort else None, poses[0])
