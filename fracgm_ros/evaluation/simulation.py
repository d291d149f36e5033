"""Keeps the import ``fracgm_ros.evaluation.simulation.drive`` of release 0.1.0 working."""

from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive

__all__ = ["Lidar", "SimulatedScan", "drive"]
