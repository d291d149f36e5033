"""The node's three modes. Each turns messages into jobs for the worker's thread."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fracgm_ros.geometry import Array
from fracgm_ros.io.point_times import read_times
from fracgm_ros.io.pointcloud2 import read_correspondences, read_points, stamp_seconds
from fracgm_ros.modes.pairing import Pairer
from fracgm_ros.modes.pairs import PairRegistrar
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.odometry import Odometry
from fracgm_ros.odometry.extrinsics import FrameState
from fracgm_ros.registration.correspondences import register_rows
from fracgm_ros.registration.result import Registration


@dataclass(frozen=True, eq=False)
class Cloud:
    """A PointCloud2, its (N, 3) points, and when it was heard (monotonic seconds)."""

    message: Any
    points: Array
    heard: float = field(default_factory=time.monotonic)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one source cloud.

    Attributes:
        parent: the frame that the pose is in, unless ``parent_frame`` renames it.
        verdict: "accepted", "rejected", "lost" (rejected, and not the first) or "skipped".
        state: of the source's frame in `parent`.
        restarted: whether odometry began a new track with this cloud.
    """

    source: Cloud
    parent: str
    verdict: str
    reason: str
    state: FrameState
    registration: Registration
    restarted: bool = False


Job = Callable[[], Outcome]


class Mode(ABC):
    """What the node needs of a mode. Its methods run on the executor's thread."""

    topics: tuple[str, ...]

    @abstractmethod
    def hear(self, topic: str, message: Any, settings: NodeSettings) -> Job | None:
        """Return the job that a message completes, if any. Raises InputError."""

    def awaits(self, topic: str) -> bool:
        """Return whether silence on `topic` is a fault."""
        return True

    def why_stalled(self) -> str | None:
        """Return why messages that do arrive lead to no job."""
        return None

    def reset(self) -> None:  # noqa: B027 - only a mode with a track has something to forget.
        """Forget the track."""


class PairMode(Mode):
    """Each source is registered to its target."""

    topics = ("source", "target")

    def __init__(self, settings: NodeSettings) -> None:
        self._pairer: Pairer[Cloud] = Pairer(settings.sync, settings.max_stamp_gap)
        self._registrar = PairRegistrar()
        self._has_target = False

    def hear(self, topic: str, message: Any, settings: NodeSettings) -> Job | None:
        cloud = Cloud(message, read_points(message))
        self._has_target |= topic == "target"
        self._pairer.sync, self._pairer.max_stamp_gap = settings.sync, settings.max_stamp_gap
        add = self._pairer.add_source if topic == "source" else self._pairer.add_target
        pair = add(stamp_seconds(message), cloud)
        return None if pair is None else partial(self._register, *pair, settings)

    def awaits(self, topic: str) -> bool:
        return not (topic == "target" and self._has_target and self._pairer.sync == "latest")

    def why_stalled(self) -> str | None:
        if self._pairer.gap is None:
            return None
        return (
            f"source and target stamps are {self._pairer.gap:.3f} s apart, too far to pair: "
            f"raise max_stamp_gap ({self._pairer.max_stamp_gap:g}) or set sync:=latest"
        )

    def _register(self, source: Cloud, target: Cloud, settings: NodeSettings) -> Outcome:
        registration = self._registrar.register(source.points, target.points, settings)
        return _outcome_of(registration, source, target.message.header.frame_id)


class CorrespondenceMode(Mode):
    """Each message holds matched points."""

    topics = ("correspondences",)

    def hear(self, topic: str, message: Any, settings: NodeSettings) -> Job:
        source, target, sigma = read_correspondences(message)
        cloud = Cloud(message, source)
        return lambda: _outcome_of(register_rows(source, target, settings, sigma), cloud, "target")


class SequentialMode(Mode):
    """Each scan is one step of odometry. `log` is told, once, if scans cannot be deskewed."""

    topics = ("source",)

    def __init__(self, log: Callable[[str], object]) -> None:
        self._log, self._has_logged = log, False
        self._odometry = Odometry()
        self._refusals, self._lost_after = 0, 1  # Refused scans in a row; odometry sees none.

    def hear(self, topic: str, message: Any, settings: NodeSettings) -> Job:
        self._refusals, self._lost_after = self._refusals + 1, settings.lost_after
        scan = Cloud(message, read_points(message))
        self._refusals = 0
        return partial(self._step, self._odometry, scan, settings)

    def why_stalled(self) -> str | None:
        is_lost = self._refusals >= self._lost_after
        return f"lost: the last {self._refusals} scans were refused" if is_lost else None

    def reset(self) -> None:
        self._odometry = Odometry()  # A new one: the worker may be inside the old one.

    def _step(self, odometry: Odometry, scan: Cloud, settings: NodeSettings) -> Outcome:
        times = read_times(scan.message, scan.points)
        if settings.deskew and times is None and not self._has_logged:
            self._has_logged = True
            self._log("deskewing is off: per-point times are missing, constant or not one sweep's")
        odometry.settings = settings
        step = odometry.add(scan.points, stamp_seconds(scan.message), times)
        flags = {"accepted": step.accepted, "skipped": step.skipped, "lost": step.lost}
        verdict = next((name for name, holds in flags.items() if holds), "rejected")
        state = FrameState(step.pose, step.covariance, step.twist, step.twist_covariance)
        return Outcome(
            scan, "odom_fracgm", verdict, step.reason, state, step.registration, step.restarted
        )


def make_mode(settings: NodeSettings, log: Callable[[str], object]) -> Mode:
    """Return the mode that the settings name."""
    if settings.mode == "sequential":
        return SequentialMode(log)
    return PairMode(settings) if settings.mode == "pair" else CorrespondenceMode()


def _outcome_of(registration: Registration, source: Cloud, parent: str) -> Outcome:
    verdict = "accepted" if registration.accepted else "rejected"
    state = FrameState(registration.transform, registration.covariance)
    return Outcome(source, parent, verdict, registration.reason, state, registration)
