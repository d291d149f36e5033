"""What a mode makes of one source cloud."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from fracgm_ros.geometry import Array
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.odometry.extrinsics import FrameState
from fracgm_ros.registration.result import Registration
from fracgm_ros.tracking.inertial_belief import InertialBelief


@dataclass(frozen=True, eq=False)
class Placement:
    """A pose in the user's frames.

    Attributes:
        parent: the frame that the pose is in.
        sensor: the source's frame.
        body: the frame whose pose it is: ``base_frame``, else the source's.
        child: the name that the body is published under.
        state: of the body in the parent.
        T_parent_source: 4x4; where the source's own points go.
        odometry_frame: the only frame that may get a parent on TF; empty: whichever fits.
    """

    parent: str
    sensor: str
    body: str
    child: str
    state: FrameState
    T_parent_source: Array
    odometry_frame: str = ""


@dataclass(frozen=True, eq=False)
class ModeResult:
    """The verdict on one source cloud, and its pose.

    Attributes:
        parent: the frame that `state` is in, unless ``parent_frame`` renames it.
        verdict: "accepted", "rejected", "lost" (rejected, and not the first) or "skipped".
        state: of the source's frame in `parent`.
        restarted: whether time jumped back, so that a new track began with this cloud.
        placement: set by `Mode.place`, if the verdict is "accepted".
        belief: in a map, the best state of the source's frame, accepted or not; None if lost.
        hypotheses: in a map, each 4x4 pose that is believed in, and its weight. It is the
            source's, and once placed the body's.
        believed: set by `Mode.place`; the placement of `belief`, or else `placement`.
        inertial: what a track knows of its IMU, if it has one.
    """

    source: StampedCloud
    parent: str
    verdict: str
    reason: str
    state: FrameState
    registration: Registration
    restarted: bool = False
    placement: Placement | None = None
    belief: FrameState | None = None
    hypotheses: tuple[tuple[Array, float], ...] = ()
    believed: Placement | None = None
    inertial: InertialBelief | None = None

    @classmethod
    def of(cls, registration: Registration, source: StampedCloud, parent: str) -> ModeResult:
        """Return the estimate of a single registration of `source` into the frame `parent`."""
        verdict = "accepted" if registration.accepted else "rejected"
        state = FrameState(registration.transform, registration.covariance)
        return cls(source, parent, verdict, registration.reason, state, registration)


@dataclass(frozen=True, eq=False)
class Job:
    """The computation for one source cloud. `run` may be called on another thread."""

    source: StampedCloud
    run: Callable[[], ModeResult]
