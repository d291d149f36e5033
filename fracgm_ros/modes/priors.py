"""The robot's own odometry, from TF, as a motion prior."""

from __future__ import annotations

from collections.abc import Callable

from fracgm_ros.geometry import Array
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.mode import MAX_WAIT
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, frame_name
from fracgm_ros.modes.time_cache import FrameError


class Priors:
    """Gives each scan the keywords of `Odometry.add`. What is missing costs one warning."""

    def __init__(self, tree: FrameTree, warn: Callable[[str], object]) -> None:
        self._tree, self._warn = tree, warn
        self._warned: set[str] = set()

    def are_imminent(self, scan: StampedCloud, settings: NodeSettings) -> bool:
        """Return whether the prior lags so little that it is worth waiting for."""
        frame = frame_name(settings.prior_frame)
        return bool(frame) and self._tree.is_imminent(frame, scan.frame, scan.stamp, MAX_WAIT)

    def of(self, scan: StampedCloud, settings: NodeSettings) -> dict[str, Array]:
        """Return the `prior`, if it is known."""
        frame = frame_name(settings.prior_frame)
        try:
            return (
                {"prior": self._tree.look_up_near(frame, scan.frame, scan.stamp)} if frame else {}
            )
        except FrameError as error:
            if frame not in self._warned:
                self._warned.add(frame)
                self._warn(
                    f"going on without a prior from prior_frame {frame!r} while it is missing: "
                    f"{error}"
                )
            return {}
