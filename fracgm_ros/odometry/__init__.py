"""Odometry: the pose of each scan of one stream, with no initial guess."""

from fracgm_ros.odometry.odometry import Odometry
from fracgm_ros.odometry.step import Step

__all__ = ["Odometry", "Step"]
