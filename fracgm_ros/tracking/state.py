"""What is believed of the sensor at one moment: a mean, and one covariance of all its errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fracgm_ros.geometry import Array, adjoint, exp, invert, log, rigid, rotated
from fracgm_ros.tracking.deskewing import SweepPath

# The blocks of the covariance. Each is (v, w) in the sensor's frame. POSE is the error relative to
# the map that scans are aligned to, and DRIFT is that map's own error; the two add up.
POSE, TWIST, DRIFT, SIZE = slice(0, 6), slice(6, 12), slice(12, 18), 18
MOTION = slice(POSE.start, TWIST.stop)
# The squared Mahalanobis distance that 99.9% of right 6D predictions stay within.
GATE = 22.5


@dataclass(frozen=True, eq=False)
class State:
    """The sensor at the middle of a sweep.

    Attributes:
        time: seconds, on the track's own clock.
        pose: 4x4 ``T_map_sensor``.
        twist: (6,) linear and angular velocity, in the sensor's frame.
        covariance: of the blocks above, and of any that a motion model keeps after them.
        extra: the mean of those further blocks.
        observed: that of the last scan that has `corrected` it.
        path: through the sweep, if an IMU has measured it.
    """

    time: float
    pose: Array
    twist: Array
    covariance: Array
    extra: Array
    observed: Array | None = None
    path: SweepPath | None = None

    @classmethod
    def at_rest(cls, time: float, pose: Array, variances: dict[int, Array]) -> State:
        """Return a state with these 6x6 covariances, by the first row of their blocks."""
        covariance = np.zeros((SIZE, SIZE))
        for start, block in variances.items():
            covariance[start : start + 6, start : start + 6] = block
        return cls(time, pose, np.zeros(6), covariance, np.zeros(0))

    def with_extra(self, mean: Array, variances: Array) -> State:
        """Return the state with other further blocks, which are independent of the rest."""
        covariance = np.diag(np.append(np.zeros(SIZE), variances))
        covariance[:SIZE, :SIZE] = self.covariance[:SIZE, :SIZE]
        return replace(self, covariance=covariance, extra=mean)

    def pose_after(self, seconds: float) -> Array:
        """Return the 4x4 pose at another moment of the sweep."""
        twist = self.twist if self.path is None else self.twist - self.path.twist
        pose: Array = self.pose @ exp(seconds * twist)
        return pose if self.path is None else pose @ self.path.at(seconds)

    def pose_covariance(self) -> Array:
        """Return the 6x6 covariance of the pose with the map's drift, in the sensor's frame."""
        rows = self.covariance[POSE] + self.covariance[DRIFT]
        total: Array = rows[:, POSE] + rows[:, DRIFT]
        return total

    def surprise(self, error: Array) -> float:
        """Return the squared Mahalanobis length of a (6,) error of the pose."""
        return float(error @ np.linalg.solve(regular(self.covariance[POSE, POSE]), error))

    def in_map(self) -> Array:
        """Return that covariance in ROS's order and the map's axes."""
        return rotated(self.pose_covariance(), self.pose)

    def moved(self, time: float, step: Array, twist: Array, by_twist: Array, noise: Array) -> State:
        """Return the state after a 4x4 `step`, which ends at `twist`.

        `by_twist` (12, 6) says how the new pose and twist depend on the old twist. With a column
        for each entry of the state, it says what else they depend on too. `noise` is the covariance
        that the step adds to `MOTION`.
        """
        jacobian = np.eye(len(self.covariance))
        jacobian[POSE, POSE] = jacobian[DRIFT, DRIFT] = adjoint(invert(step))
        jacobian[TWIST] = 0.0
        jacobian[MOTION, TWIST if by_twist.shape[1] == 6 else slice(None)] += by_twist
        covariance = jacobian @ self.covariance @ jacobian.T
        covariance[MOTION, MOTION] += noise
        pose = self.pose @ step
        # One Newton step to the nearest rotation, since `invert` would amplify rounding errors.
        pose[:3, :3] = 1.5 * pose[:3, :3] - 0.5 * pose[:3, :3] @ pose[:3, :3].T @ pose[:3, :3]
        return State(time, pose, twist, covariance, self.extra, self.observed)

    def corrected(self, pose: Array, error: Array, information: Array, observed: Array) -> State:
        """Return the state once a scan has placed it at `pose`: the Kalman update.

        `error` is the (6,) change of the pose, and `information` (6, 6) what the scan says
        of it. `observed` (6, 6) projects out the motions of which it says nothing. Those keep
        their mean and variance, however they correlate with the rest: the directions that a
        linearised scan leaves free are too inexact to infer anything from. So does the drift.
        """
        covariance = self.covariance
        precision = np.linalg.inv(regular(covariance[POSE, POSE]))
        # Past the gate, the prediction has failed: it was that much less certain than it said.
        if (excess := error @ precision @ error / GATE) > 1:
            covariance, precision = covariance.copy(), precision / excess
            covariance[MOTION, MOTION] *= excess
        regression = covariance[:, POSE] @ precision
        regression[DRIFT] = 0.0
        regression[POSE] = observed @ regression[POSE]
        regression[TWIST] = observed @ regression[TWIST]
        # With the gain K and the scan's noise R, this is (I - K) P (I - K)^T + K R K^T.
        spread = covariance[POSE, POSE]
        posterior = np.linalg.solve(np.eye(6) + spread @ information, spread)
        gain = regression @ posterior
        kept = np.eye(len(covariance))
        kept[:, POSE] -= gain @ information
        covariance = kept @ covariance @ kept.T + gain @ information @ gain.T
        # The drift is given in the sensor's frame, which the correction moves.
        carried = adjoint(invert(pose) @ self.pose)
        covariance[DRIFT] = carried @ covariance[DRIFT]
        covariance[:, DRIFT] = covariance[:, DRIFT] @ carried.T
        change = regression @ error
        twist, extra = self.twist + change[TWIST], self.extra + change[SIZE:]
        covariance = (covariance + covariance.T) / 2
        return State(self.time, pose, twist, covariance, extra, observed, self.path)

    def anchored(self, share: float = 1.0) -> State:
        """Return the state once a `share` of the map comes from it, and so has its error."""
        jacobian = np.eye(len(self.covariance))
        jacobian[DRIFT, POSE], jacobian[POSE, POSE] = share * np.eye(6), (1 - share) * np.eye(6)
        return replace(self, covariance=jacobian @ self.covariance @ jacobian.T)


def regular(covariance: Array) -> Array:
    """Return a covariance that can be inverted, even if some axes are fixed."""
    diagonal = covariance.diagonal()
    positive: Array = covariance + np.diag(1e-9 * diagonal + 1e-30 * (diagonal == 0))
    return positive


def difference(pose: Array, origin: Array) -> Array:
    """Return the (6,) shift and rotation vector from one 4x4 pose, `origin`, to `pose`."""
    rotation = pose[:3, :3].T
    error = log(rigid(origin[:3, :3].T @ rotation.T))
    error[:3] = rotation @ (pose[:3, 3] - origin[:3, 3])
    return error
