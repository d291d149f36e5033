"""The rotation that levels an odometry frame by gravity."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array, rigid
from fracgm_ros.tracking.inertial_belief import InertialBelief


class Levelling:
    """Up is the mean specific force, until the track has settled on gravity. Then it stays."""

    def __init__(self) -> None:
        self._up, self._is_final, self._mount = np.zeros(3), False, np.eye(3)

    def add(self, inertial: InertialBelief | None, pose: Array) -> None:
        """Take the belief at a scan, and the scan's 4x4 pose in the track's frame."""
        if inertial is None or self._is_final:
            return
        if not np.allclose(inertial.calibration.rotation, self._mount, atol=0.05):
            self._up, self._mount = np.zeros(3), inertial.calibration.rotation
        if (down := inertial.down()) is not None:
            self._up, self._is_final = -pose[:3, :3] @ down, True
        elif inertial.force is not None:
            self._up = self._up + pose[:3, :3] @ inertial.force

    def of(self, T_frame_track: Array) -> Array:
        """Return the least 4x4 rotation that turns a frame's z up; none while up is unknown."""
        if not self._up.any():
            return np.eye(4)
        up = T_frame_track[:3, :3] @ self._up
        return rigid(Rotation.align_vectors([(0.0, 0.0, 1.0)], [up])[0].as_matrix())
