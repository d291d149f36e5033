"""Keeps the import ``fracgm_ros.evaluation.scenes.street`` of release 0.1.0 working."""

from fracgm_ros.simulation.scenes import Scene, Solid, corridor, room, street

__all__ = ["Scene", "Solid", "corridor", "room", "street"]
