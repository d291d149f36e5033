"""The last pose in the map, kept in a file across restarts and power cuts."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, pose_error
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.outputs import write_whole
from fracgm_ros.io.trajectories import format_tum, read_trajectory

HEADER = b"# fracgm_ros: the last pose in the map\n# timestamp tx ty tz qx qy qz qw\n"
# Seconds between two writes, and the degrees and metres of motion that are worth one. They spare
# an SD card, and are well within the 15 degrees and 0.5 m that a start pose may be off.
SAVE_PERIOD, MIN_TURN, MIN_SHIFT = 0.5, 1.0, 0.02


class PoseFile:
    """One line of a TUM trajectory. `pose` is the 4x4 pose that it held at the start, or None.

    A file that holds anything else is not overwritten. Faults go to `warn`, once.
    """

    def __init__(self, path: Path, warn: Callable[[str], object]) -> None:
        self._path, self._warn = path, warn
        self._is_ours, self._fault = True, ""
        self.pose = self._read()
        self._saved, self._saved_at = self.pose, -np.inf
        self._latest: tuple[float, Array] | None = None
        self._writer: threading.Thread | None = None

    def keep(self, stamp: float, pose: Array) -> None:
        """Take the newest pose."""
        self._latest = stamp, pose

    def save_soon(self) -> None:
        """Save the newest pose on a thread of its own, if it is time: a disk may stall."""
        is_busy = self._writer is not None and self._writer.is_alive()
        if self._has_news() and not is_busy and time.monotonic() > self._saved_at + SAVE_PERIOD:
            self._saved_at = time.monotonic()
            self._writer = threading.Thread(target=self._write, daemon=True)
            self._writer.start()

    def close(self) -> None:
        """Save the newest pose now."""
        if self._writer is not None:
            self._writer.join()
        if self._has_news():
            self._write()

    def _has_news(self) -> bool:
        if self._latest is None or self._saved is None or not self._is_ours:
            return self._latest is not None and self._is_ours
        turn, shift = pose_error(self._latest[1], self._saved)
        return turn > MIN_TURN or shift > MIN_SHIFT

    def _read(self) -> Array | None:
        head = None
        try:
            with errors_about(self._path):
                if not self._path.exists():
                    return None
                with self._path.open("rb") as file:
                    head, rest = file.read(len(HEADER)), file.readline()
                if head == HEADER and not rest.endswith(b"\n"):
                    raise InputError("is truncated")
            poses = read_trajectory(self._path)[1]
            if len(poses) != 1:
                raise InputError(f"{self._path}: holds {len(poses)} poses, not one")
        except InputError as error:
            # A file system without a journal may leave a part of the file, or zeros.
            self._is_ours = head is not None and HEADER.startswith(head.rstrip(b"\0"))
            kept = "" if self._is_ours else ", and saving none until pose_file names another file"
            self._warn(f"starting without the saved pose{kept}: {error}")
            return None
        pose: Array = poses[0]
        return pose

    def _write(self) -> None:
        assert self._latest is not None
        stamp, pose = self._latest
        try:
            write_whole(self._path, HEADER + format_tum(np.array([stamp]), pose[None]).encode())
        except InputError as error:
            if str(error) != self._fault:
                self._warn(f"the pose is not saved: {error}")
            self._fault = str(error)
        else:
            self._saved, self._fault = pose, ""
