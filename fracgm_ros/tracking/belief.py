"""What is believed of one scan."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracgm_ros.geometry import Array, rotated
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import TWIST, State

# What is added to a covariance that users get. Some axes are exact, but filters invert it.
LEAST_COVARIANCE = 1e-12 * np.eye(6)


@dataclass(frozen=True, eq=False)
class ScanBelief:
    """The `state` at a sweep's `middle`, in seconds after its stamp, and its deskewed `view`."""

    state: State
    middle: float
    view: ScanView | None
    twist_error: Array | None = None  # (6,) between stamp and middle, if not that of the state

    @cached_property
    def pose(self) -> Array:
        """The 4x4 pose at the stamp."""
        return self.state.pose_after(-self.middle) if self.middle else self.state.pose

    @cached_property
    def covariance(self) -> Array:
        """The 6x6 covariance of `pose`, in ROS's order and the map's axes."""
        state, twist = self.state, self.state.covariance[TWIST, TWIST]
        if self.twist_error is not None:
            twist = np.diag(self.twist_error) ** 2
        own = state.pose_covariance() + self.middle**2 * twist
        return rotated(own + LEAST_COVARIANCE, state.pose)
