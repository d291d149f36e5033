"""What odometry returns for one scan."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.odometry.extrinsics import FrameState, state_of_base
from fracgm_ros.odometry.local_map import LocalMap
from fracgm_ros.registration.result import Registration
from fracgm_ros.tracking.belief import ScanBelief
from fracgm_ros.tracking.motion import Prediction
from fracgm_ros.tracking.state import GATE, difference
from fracgm_ros.tracking.sweep import Sweep


class TrackedScan(NamedTuple):
    """A scan as odometry placed it, accepted or not. Localisation and mapping read only this.

    Attributes:
        prediction: what was expected of it; None for the first scan of a track.
        track: the same object for all scans of one unbroken chain.
        is_first: whether that chain has accepted only one scan so far.
        is_key_frame: whether it has extended the `local_map`.
        is_carried: whether it was rejected, but other sensors have measured the motion to it.
        given: if it was accepted, its sweep's (N, 4) points before the body was taken out.
    """

    stamp: float
    belief: ScanBelief
    prediction: Prediction | None
    local_map: LocalMap
    track: object
    is_first: bool
    is_key_frame: bool
    is_carried: bool = False
    given: Array | None = None

    @property
    def is_corrected(self) -> bool:
        """Whether its belief is a prediction that the scan has corrected."""
        return self.prediction is not None and self.belief.state is not self.prediction.state

    @property
    def is_leap(self) -> bool:
        """Whether it was placed outside its prediction's gate, or across an unmeasured gap."""
        if (prediction := self.prediction) is None:
            return False
        error = difference(self.belief.state.pose, prediction.state.pose)
        return prediction.follows_gap or prediction.state.surprise(error) > GATE

    @property
    def tilt(self) -> Array | None:
        """The 4x4 rotation that levelled a tilted 2D scan."""
        return self.belief.view.sweep.T_level_scan if self.belief.view else None

    @property
    def pose(self) -> Array:
        """The 4x4 pose of the scan as it was given, at its stamp, in the track's level frame."""
        return self.belief.pose if self.tilt is None else self.belief.pose @ self.tilt


@dataclass(frozen=True, eq=False)
class Step:
    """The state after one scan. Unless the scan was accepted, it is the last accepted one's.

    Attributes:
        accepted: whether `pose` is this scan's.
        reason: the verdict in words.
        stamp: the scan's, in seconds.
        pose: 4x4 ``T_first_scan``: the scan, at `stamp`, into the first accepted scan's frame.
        covariance: 6x6 of `pose`, summed along the track; x, y, z, then rotation (rad) about
            the first scan's fixed axes.
        twist: (6,) linear, then angular (rad/s) velocity, in the scan's frame.
        twist_covariance: 6x6, in the twist's order.
        registration: the evidence; its transform maps this scan into the last accepted one.
            It has matches only if the scan was searched for.
        lost: whether ``lost_after`` or more scans in a row were rejected.
        restarted: whether time jumped back, so that a new track begins.
        skipped: whether the stamp was repeated or slightly late, and the scan ignored.
        deskewed: whether the motion within the sweep was undone.
        estimate: the best belief of this scan's 4x4 pose, accepted or not; None if there is none.
        estimate_covariance: 6x6 of `estimate`, in the order of `covariance`.
    """

    accepted: bool
    reason: str
    stamp: float
    pose: Array
    covariance: Array = field(repr=False)
    twist: Array = field(repr=False)
    twist_covariance: Array = field(repr=False)
    registration: Registration = field(repr=False)
    lost: bool = False
    restarted: bool = False
    skipped: bool = False
    deskewed: bool = False
    estimate: Array | None = field(default=None, repr=False)
    estimate_covariance: Array | None = field(default=None, repr=False)


def in_callers_frame(step: Step, sweep: Sweep, is_odometry: bool) -> Step:
    """Return the step of a tilted 2D scan, which was tracked in a level frame, in its own.

    Odometry's parent frame is a scan's too; a map's is not.
    """
    if sweep.T_level_scan is None:
        return step
    back = sweep.T_level_scan.T
    parent = back if is_odometry else np.eye(4)
    level = FrameState(step.pose, step.covariance, step.twist, step.twist_covariance)
    between = back @ step.registration.transform @ back.T
    changes = vars(state_of_base(level, back, parent))
    if step.estimate is not None and step.estimate_covariance is not None:
        belief = state_of_base(FrameState(step.estimate, step.estimate_covariance), back, parent)
        changes = {**changes, "estimate": belief.pose, "estimate_covariance": belief.covariance}
    return replace(step, **changes, registration=replace(step.registration, transform=between))
