"""The rotation that levels an odometry frame by gravity."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array, rigid
from fracgm_ros.tracking.imu import AGREEMENT
from fracgm_ros.tracking.inertial_belief import InertialBelief


class Levelling:
    """Up is the mean specific force, until the track has settled on gravity. Then it stays.

    Only an IMU that has weight counts, and only if TF or the turns tell how it is tilted.
    """

    def __init__(self) -> None:
        self._up, self._is_final, self._mount = np.zeros(3), False, np.eye(3)
        self._turns = np.zeros((3, 3))  # The scatter of the rates that the gyro has agreed with.
        self._has_used_force = False

    def add(self, inertial: InertialBelief | None, pose: Array) -> None:
        """Take the belief at a scan, and the scan's 4x4 pose in the track's frame."""
        if inertial is None or self._is_final or not inertial.is_used or inertial.force is None:
            return
        if not np.allclose(inertial.calibration.rotation, self._mount, atol=0.05):
            self._up, self._mount = np.zeros(3), inertial.calibration.rotation
        rates = inertial.belief.state.twist[3:] @ inertial.turned
        self._turns += np.outer(rates, rates)
        # A track that has stopped using the accelerometer has found it wrong.
        uses_force = bool(np.isfinite(inertial.biases()).all())
        self._has_used_force |= uses_force
        if self._has_used_force and not uses_force:
            self._up = np.zeros(3)
        elif inertial.is_mounted or self._turns_show(inertial.force):
            down = inertial.down()
            self._is_final = down is not None
            up = pose[:3, :3] @ (inertial.force if down is None else -down)
            self._up = up if self._is_final else self._up + up

    @property
    def up(self) -> Array | None:
        """The unit vector in the track's frame, if it is known."""
        return self._up / np.linalg.norm(self._up) if self._up.any() else None

    def of(self, T_frame_track: Array) -> Array:
        """Return the least 4x4 rotation that turns a frame's z up; none while up is unknown."""
        if not self._up.any():
            return np.eye(4)
        up = T_frame_track[:3, :3] @ self._up
        return rigid(Rotation.align_vectors([(0.0, 0.0, 1.0)], [up])[0].as_matrix())

    def _turns_show(self, up: Array) -> bool:
        """Turns about one axis leave the mounting open about it. That tilts all but that axis."""
        spread, axes = np.linalg.eigh(self._turns)
        across = 1 - (axes[:, 2] @ up) ** 2 / (up @ up)
        return bool(spread[1] > AGREEMENT * spread[2] or across < AGREEMENT)
