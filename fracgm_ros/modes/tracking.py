"""What the modes share that follow one sensor: priors, deskewing, and being lost."""

from __future__ import annotations

from typing import Any

from fracgm_ros.modes.estimate import ModeResult
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.imu_feed import ImuFeed
from fracgm_ros.modes.mode import Mode
from fracgm_ros.modes.priors import Priors
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.odometry import Step
from fracgm_ros.odometry.extrinsics import FrameState


class TrackingMode(Mode):
    """A mode whose scans are steps. The caller gives IMU messages to `imu_feed`."""

    has_track = True

    def __init__(self, settings: NodeSettings, tree: FrameTree) -> None:
        super().__init__(settings, tree)
        self.priors = Priors(tree, lambda warning: self.warn(warning))
        self.imu_feed = ImuFeed(tree)
        self._refusals = 0  # Unreadable scans in a row, which odometry does not see.
        self._has_logged = False

    def read(self, message: Any) -> StampedCloud:
        self._refusals += 1
        cloud = super().read(message)
        self._refusals = 0
        return cloud

    def is_ready(self, source: StampedCloud) -> bool:
        waits = self.priors.are_imminent(source, self.settings) or self.imu_feed.is_imminent(source)
        return super().is_ready(source) and not waits

    def place(self, estimate: ModeResult) -> ModeResult:
        while self.imu_feed.said:
            text, is_warning = self.imu_feed.said.popleft()
            (self.warn if is_warning else self.log)(text)
        return super().place(estimate)

    def why_stalled(self) -> str | None:
        fault = self._why_refused()
        return fault and f"lost: {fault}"

    def _why_refused(self) -> str | None:
        is_lasting = self._refusals >= self.settings.lost_after
        return f"the last {self._refusals} scans were refused" if is_lasting else None

    def _priors_of(self, scan: StampedCloud) -> dict[str, Any]:
        """Return the motion priors for the scan's step, as keywords."""
        if self.settings.deskew and scan.times is None and not self._has_logged:
            self._has_logged = True
            self.log("deskewing is off: per-point times are missing, constant or not one sweep's")
        return self.priors.of(scan, self.settings)


def result_of(step: Step, scan: StampedCloud, parent: str) -> ModeResult:
    """Return a step as the estimate of `scan` in the frame `parent`."""
    flags = {"accepted": step.accepted, "skipped": step.skipped, "lost": step.lost}
    verdict = next((name for name, holds in flags.items() if holds), "rejected")
    state = FrameState(step.pose, step.covariance, step.twist, step.twist_covariance)
    return ModeResult(scan, parent, verdict, step.reason, state, step.registration, step.restarted)
