"""Motion models: which of x, y, z, roll, pitch and yaw a transform may have."""

from __future__ import annotations

import numpy as np

from fracgm_ros.geometry import Array

FREE_AXES = {
    "6dof": np.array([1, 1, 1, 1, 1, 1], bool),
    "4dof": np.array([1, 1, 1, 0, 0, 1], bool),
    "planar": np.array([1, 1, 0, 0, 0, 1], bool),
}


def motion_model(motion: str, is_2d: bool) -> str:
    """Return the model for the setting `motion`. A 2D scan says nothing of the other axes."""
    if is_2d:
        return "planar"
    return "6dof" if motion == "auto" else motion


def nearest_start(poses: Array, motion: str, height: float = 0.0) -> Array:
    """Return (H, 4, 4) poses of a model to start from; a planar one's z is `height`."""
    if motion == "6dof":
        return poses
    yaw = np.arctan2(poses[:, 1, 0] - poses[:, 0, 1], poses[:, 0, 0] + poses[:, 1, 1])
    level = planar_poses(poses[:, 0, 3], poses[:, 1, 3], yaw)
    level[:, 2, 3] = height if motion == "planar" else poses[:, 2, 3]
    return level


def planar_poses(x: Array, y: Array, yaw: Array) -> Array:
    """Return the (H, 4, 4) poses of (H,) positions and angles (rad)."""
    poses = np.tile(np.eye(4), (len(yaw), 1, 1))
    poses[:, 0, 0] = poses[:, 1, 1] = np.cos(yaw)
    poses[:, 1, 0], poses[:, 0, 1] = np.sin(yaw), -np.sin(yaw)
    poses[:, 0, 3], poses[:, 1, 3] = x, y
    return poses
