"""A robot's scanners as one sensor: their scans joined, in a frame with the base's axes."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracgm_ros.cloud.cleaning import valid_with_times
from fracgm_ros.geometry import Array, invert, rigid, transform_points
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.modes.time_cache import FrameError
from fracgm_ros.settings import Settings

# Seconds of silence after which a scanner is not waited for: two turns of the slowest, at 5 Hz.
MAX_SILENCE = 0.4
# Cosine of the tilt up to which a 2D scanner counts as level, upright or upside down.
MIN_LEVELNESS = math.cos(math.radians(45))


@dataclass(frozen=True, eq=False)
class View:
    """The scans of one step, and the frame that the localizer gets them in.

    Attributes:
        parts: each scan, its 4x4 ``T_view_scan``, and the seconds to add to its points' times.
            The first is the newest, whose stamp the step has.
        layout: the names that define the frame. A track holds only while they stay the same.
    """

    parts: list[tuple[StampedCloud, Array, float]]
    layout: tuple[str, ...]

    @classmethod
    def of(cls, scan: StampedCloud) -> View:
        """Return a scan in its own frame."""
        return cls([(scan, np.eye(4), 0.0)], (scan.frame,))

    @property
    def source(self) -> StampedCloud:
        """The newest scan."""
        return self.parts[0][0]

    @property
    def T_source_view(self) -> Array:
        """The 4x4 pose of this frame in that of the newest scan."""
        return invert(self.parts[0][1])

    def joined(self, settings: Settings) -> tuple[Array, Array | None, Settings]:
        """Return the points, their times, and the settings that are left to apply.

        Ranges and the body box hold in each scan's own frame, so they are applied here.
        """
        if len(self.parts) == 1 and np.array_equal(self.parts[0][1], np.eye(4)):
            return self.source.points, self.source.times, settings
        all_points, all_times = [], []
        for scan, T_view_scan, delay in self.parts:
            kept = valid_with_times(
                scan.points, np.empty(0) if scan.times is None else scan.times, settings
            )
            moved = transform_points(T_view_scan, kept[:, :3])
            if scan.is_2d:
                moved[:, 2] = 0.0  # Walls are upright.
            all_points.append(moved)
            all_times.append(delay + kept[:, 3])
        times = np.concatenate(all_times)
        uncropped = settings.updated(min_range=0.0, max_range=0.0, body_box=())
        return np.concatenate(all_points), times if times.any() else None, uncropped

    def turned(self, priors: dict[str, Any]) -> dict[str, Any]:
        """Return the newest scan's motion priors as this frame's."""
        T_source_view = self.T_source_view
        return {
            name: value @ (T_source_view if name == "prior" else T_source_view[:3, :3])
            for name, value in priors.items()
        }


class Rig:
    """Tells scanners apart by their frames, and gathers one scan of each for a step."""

    def __init__(self, tree: FrameTree, warn: Callable[[str], object]) -> None:
        self._tree, self._warn = tree, warn
        self._heard: dict[str, float] = {}  # each scanner's last stamp
        self._waiting: dict[str, StampedCloud] = {}
        self._is_2d = False
        self._left_out: set[str] = set()

    def has(self, frame: str) -> bool:
        """Return whether a scanner is one of these."""
        return frame in self._heard

    def gather(self, scan: StampedCloud) -> list[StampedCloud]:
        """Return the scans of the step that this one completes, newest first; else none.

        A step is complete with a scan of every scanner that runs, or with a scanner's second.
        """
        running = {f for f, stamp in self._heard.items() if abs(scan.stamp - stamp) <= MAX_SILENCE}
        if fault := self._why_left_out(scan):
            if running - {scan.frame}:
                self._warn_once(scan.frame, fault)
                return []
            self._heard, running = {}, set()
        is_new, is_second = scan.frame not in self._heard, scan.frame in self._waiting
        self._heard[scan.frame] = scan.stamp
        self._is_2d = scan.is_2d if is_new else self._is_2d
        if is_new and running:
            return []  # The others' scans of this turn have had their step.
        self._waiting = {f: s for f, s in self._waiting.items() if f in running}
        self._waiting[scan.frame] = scan
        if not is_second and running - self._waiting.keys():
            return []
        scans, self._waiting = list(self._waiting.values()), {}
        return sorted(scans, key=lambda each: -each.stamp)

    def view(self, scans: list[StampedCloud], body: str, odom: str, is_map_2d: bool) -> View:
        """Return scans in a frame with the axes of `body`, amid the scanners. Raises FrameError.

        The origin stays near the rays' own, because free space is judged from it. The robot's
        motion between the scans is taken from the frame `odom` if TF has it.
        """
        source, look_up = scans[0], self._tree.look_up_near
        mounts = {frame: look_up(body, frame, source.stamp) for frame in self._heard}
        is_on_edge = self._is_2d and abs(mounts[source.frame][2, 2]) < MIN_LEVELNESS
        if len(mounts) == 1 and (is_on_edge or not is_map_2d):
            return View.of(source)
        T_view_body = rigid(None, -np.mean([mount[:3, 3] for mount in mounts.values()], axis=0))
        parts = [(source, T_view_body @ mounts[source.frame], 0.0)]
        for scan in scans[1:]:
            T_body_scan, delay = mounts[scan.frame], scan.stamp - source.stamp
            with suppress(FrameError):
                if odom:
                    T_odom_scan = look_up(odom, scan.frame, scan.stamp)
                    T_body_scan, delay = look_up(body, odom, source.stamp) @ T_odom_scan, 0.0
            parts.append((scan, T_view_body @ T_body_scan, delay))
        return View(parts, (body, *sorted(mounts)))

    def _why_left_out(self, scan: StampedCloud) -> str | None:
        other = next((frame for frame in self._heard if frame != scan.frame), None)
        if other is None:
            return None
        if not self._tree.joins(other, scan.frame):
            return f"TF does not join it to {other!r}"
        if scan.frame not in self._heard and scan.is_2d != self._is_2d:
            return f"only one of it and {other!r} is a 2D scanner"
        return None

    def _warn_once(self, frame: str, fault: str) -> None:
        if frame not in self._left_out:
            self._left_out.add(frame)
            self._warn(f"leaving out the scanner {frame!r} while {fault}")
