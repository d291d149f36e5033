"""The library's `Mapper`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.geometry import Array, as_transform, rotated
from fracgm_ros.io.map_yaml import MAP_SUFFIXES
from fracgm_ros.io.outputs import write_together
from fracgm_ros.mapping.builder import MapBuilder
from fracgm_ros.mapping.finished import check_map_name
from fracgm_ros.mapping.up import BY_ORIGIN, Up
from fracgm_ros.odometry import Odometry, Step
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.inertial_belief import InertialBelief


class Mapper:
    """Odometry that closes loops, and keeps the map. Its frame is the first accepted scan's.

    Args:
        voxel_size: edge of the finest voxel grid; None or 0 chooses it from the data.
        settings: any other field of `Settings`.
    """

    def __init__(self, voxel_size: float | None = None, **settings: Any) -> None:
        self._odometry, self._builder = Odometry(voxel_size, **settings), MapBuilder()

    @property
    def settings(self) -> Settings:
        """The `Settings` in use. New ones may be assigned between two scans."""
        return self._odometry.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self._odometry.settings = settings

    def reset(self) -> None:
        """Forget the map: the next usable scan is at the identity."""
        self._odometry.reset()
        self._builder = MapBuilder()

    def add_imu(
        self,
        stamp: float,
        angular_velocity: ArrayLike,
        linear_acceleration: ArrayLike | None = None,
    ) -> None:
        """Take one sample of an IMU, as `Odometry.add_imu` does."""
        self._odometry.add_imu(stamp, angular_velocity, linear_acceleration)

    def add(
        self,
        points: ArrayLike,
        stamp: float,
        times: ArrayLike | None = None,
        *,
        prior: ArrayLike | None = None,
        rotation_prior: ArrayLike | None = None,
        angular_velocity: ArrayLike | None = None,
    ) -> Step:
        """Place one scan, as `Odometry.add` does. The pose has the loops so far closed."""
        step = self._odometry.add(
            points,
            stamp,
            times,
            prior=prior,
            rotation_prior=rotation_prior,
            angular_velocity=angular_velocity,
        )
        if step.accepted and self._odometry.latest is not None:
            self._builder.take(self._odometry.latest, InertialBelief.of(self._odometry.imu))
            self._builder.close_loops()
        T = self._builder.T_map_odometry()
        step = replace(step, pose=T @ step.pose, covariance=rotated(step.covariance, T))
        if step.estimate is None or step.estimate_covariance is None:
            return step
        covariance = rotated(step.estimate_covariance, T)
        return replace(step, estimate=T @ step.estimate, estimate_covariance=covariance)

    def trajectory(self) -> tuple[Array, Array]:
        """Return the (N,) stamps and (N, 4, 4) poses of the accepted scans, with loops closed."""
        found = self._builder.finish()
        if found is None:
            return np.empty(0), np.empty((0, 4, 4))
        return found.stamps, found.poses

    def save(self, path: str | PathLike[str], *, origin: ArrayLike | None = None) -> Array:
        """Write the map, whole or not at all. Warn of what is wrong with a grid.

        Args:
            path: a cloud file, such as ``map.pcd``; or ``map.yaml`` for Nav2, with ``map.pgm``.
            origin: the first scan's 4x4 pose in the saved map, whose z must then point up. None
                turns the first scan's frame upright, by gravity or by the ground.

        Returns:
            The `origin` in use. It takes the poses of `trajectory` into the saved map.

        Raises:
            ValueError: for an unknown format, a file that cannot be written, or an empty map.
        """
        path = Path(path).expanduser()
        check_map_name(path)
        up = None if origin is None else Up(as_transform(origin, "origin"), BY_ORIGIN)
        found = self._builder.finish()
        if found is None:
            raise ValueError(f"{path}: is not written, because no scan was accepted")
        up = up or found.find_up()
        found = found.upright(self.settings, up=up)
        write_together(found.files(path))
        for text in found.drawn.warnings if path.suffix.lower() in MAP_SUFFIXES else ():
            warnings.warn(f"{path}: {text}", stacklevel=2)
        return up.turn.copy()
