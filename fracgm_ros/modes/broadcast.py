"""What goes on TF: never a second parent, and a correction that does not expire."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from fracgm_ros.geometry import Array, invert, pose_error
from fracgm_ros.modes.correction_stamps import SECOND, CorrectionStamps
from fracgm_ros.modes.estimate import Placement
from fracgm_ros.modes.frame_tree import MAX_AGE, FrameTree
from fracgm_ros.modes.mode import MAX_WAIT
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import frame_name, stamp_nanoseconds
from fracgm_ros.modes.time_cache import FrameError

# Added to a frame's name for the new child that shows a result beside the tree's own value.
SUFFIX = "_fracgm"
# Edges that are remembered, to know them when they are heard again.
REMEMBERED = 1000
# Seconds after its last stamp at which another node, such as SLAM, has given up its correction.
HANDOVER_TIME = 1.0


class WithheldError(Exception):
    """Nothing may go on TF. The text says why, and what to set."""


@dataclass(frozen=True, eq=False)
class Edge:
    """A 4x4 ``T_parent_child`` for /tf.

    Attributes:
        is_correction: whether odometry hangs below it, so that it changes only by drift.
        offset: degrees and length from the tree's own value, where it has one.
    """

    parent: str
    child: str
    transform: Array
    nanoseconds: int
    is_correction: bool = False
    offset: tuple[float, float] | None = None


class Broadcast:
    """Chooses edges that fit `tree`, which holds the edges of all other publishers."""

    def __init__(self, tree: FrameTree, from_first_scan: bool) -> None:
        """With `from_first_scan`, the first correction holds for the scans before it too."""
        self._tree, self._stamps = tree, CorrectionStamps(from_first_scan)
        self._correction: Edge | None = None
        self._frames = "", ""  # the parent and the child of the last correction, even if forgotten
        self._sensor = ""  # the frame that it was measured in
        self._sent: deque[tuple[str, str, int]] = deque(maxlen=REMEMBERED)
        self._children: set[str] = set()

    @property
    def has_correction(self) -> bool:
        """Whether there is one to repeat."""
        return self._correction is not None

    def is_own(self, stamped: Any) -> bool:
        """Return whether a TransformStamped that was heard is one of these edges."""
        child = stamped.child_frame_id
        return child in self._children and (
            (stamped.header.frame_id, child, stamp_nanoseconds(stamped.header)) in self._sent
        )

    def forget(self) -> None:
        """Repeat no correction until there is a new one."""
        self._correction = None

    def begin_again(self) -> None:
        """Forget the correction, and how far ahead it was dated."""
        self._stamps.begin_again()
        self.forget()

    def should_wait(self, placement: Placement, nanoseconds: int, settings: NodeSettings) -> bool:
        """Return whether a pose's edge needs a transform of the robot's that is about to come."""
        tree, body = self._tree, placement.body
        if placement.odometry_frame:
            top = placement.odometry_frame
        elif tree.joins(placement.parent, body):
            top = placement.parent
        else:
            top = tree.ancestors(body)[-1] if _is_of_root(settings) else body
        max_lag = max(MAX_WAIT, settings.transform_timeout)
        return tree.is_imminent(top, body, _seconds(nanoseconds), max_lag)

    def is_above_odometry(
        self, placement: Placement, nanoseconds: int, settings: NodeSettings
    ) -> bool:
        """Return whether a pose's edge leads to a root that is odometry's, and named so."""
        root = self._tree.ancestors(placement.sensor)[-1]
        poses = self._tree.top_dynamic_edge(placement.sensor, root)
        if poses is None or not poses.stamps or root == placement.parent:
            return False
        # A single later transform would pass for a robot at rest, and serve for this stamp.
        is_known = len(poses.stamps) > 1 or poses.stamps[0] <= _seconds(nanoseconds) + MAX_AGE
        return is_known and _is_of_root(settings) and _is_named_odometry(root, settings)

    def hear_scan(self, nanoseconds: int) -> None:
        """Note that scans go on, and so may the correction."""
        self._stamps.hear_scan(nanoseconds, self._now())

    def of_pose(self, placement: Placement, nanoseconds: int, settings: NodeSettings) -> list[Edge]:
        """Return the edges for a pose; at least one. Raises WithheldError."""
        try:
            edge = self._choose(placement, nanoseconds, settings)
        except FrameError as error:
            raise WithheldError(f"the robot's own transform is stale: {error}") from error
        except WithheldError:
            self.forget()
            raise
        if not edge.is_correction:
            self.forget()
            return self._remembered([edge])
        if self._frames != (edge.parent, edge.child):
            self.begin_again()
            self._frames = edge.parent, edge.child
        self._sensor = placement.sensor
        self._follow(self._now() or nanoseconds)
        is_first, self._correction = self._correction is None, edge
        return self._dated(
            self._stamps.of_pose(nanoseconds, settings.transform_tolerance, is_first)
        )

    def of_rejection(self, nanoseconds: int, settings: NodeSettings) -> list[Edge]:
        """Return the last correction, dated ahead of a scan; a measured pose is never repeated."""
        if not self._may_repeat(now := self._now()):
            return []
        return self._dated(
            self._stamps.of_rejection(nanoseconds, settings.transform_tolerance, now)
        )

    def of_odometry(self, settings: NodeSettings) -> list[Edge]:
        """Return the last correction, dated ahead of odometry, if it is about to expire."""
        if not self._may_repeat(now := self._now()):
            return []
        return self._dated(self._stamps.of_odometry(settings.transform_tolerance, now))

    def _now(self) -> int | None:
        """Return the newest stamp of the odometry below the correction."""
        poses = self._tree.top_dynamic_edge(self._sensor, self._frames[1])
        return round(SECOND * poses.stamps[-1]) if poses and poses.stamps else None

    def _follow(self, now: int | None) -> None:
        """Odometry that jumps back in time has begun again, so its correction no longer holds."""
        if now is not None and self._stamps.has_jumped_back(now):
            self.begin_again()

    def _may_repeat(self, now: int | None) -> bool:
        self._follow(now)
        return self._correction is not None and self._correction.child not in self._tree.edges

    def _dated(self, stamps: list[int]) -> list[Edge]:
        assert self._correction is not None
        return self._remembered([replace(self._correction, nanoseconds=each) for each in stamps])

    def _remembered(self, edges: list[Edge]) -> list[Edge]:
        self._sent.extend((edge.parent, edge.child, edge.nanoseconds) for edge in edges)
        self._children.update(edge.child for edge in edges)
        return edges

    def _choose(self, placement: Placement, nanoseconds: int, settings: NodeSettings) -> Edge:
        tree, stamp = self._tree, _seconds(nanoseconds)
        parent, body, child = placement.parent, placement.body, placement.child
        pose, offset, is_named = placement.state.pose, None, bool(frame_name(settings.child_frame))
        _check_names(parent, child)
        if placement.odometry_frame:
            return self._above_odometry(placement, stamp, nanoseconds)
        if parent != body and tree.joins(parent, body):
            offset = self._offset(parent, body, stamp, pose)
            if settings.invert_tf:
                parent += SUFFIX
            elif not is_named:
                child += SUFFIX
        elif _is_of_root(settings):
            child = tree.ancestors(body)[-1]
            pose = pose @ tree.look_up_near(body, child, stamp)
        is_correction = self._is_odometry_frame(child, placement.sensor, settings)
        if settings.invert_tf:
            parent, child, pose = child, parent, invert(pose)
        if child in tree.edges or child in tree.ancestors(parent):
            fault = (
                f"has the parent {tree.edges[child][0]!r}" if child in tree.edges else "is a root"
            )
            remedy = "unset invert_tf" if settings.invert_tf else "unset or change child_frame"
            raise WithheldError(
                f"{child!r} {fault} already, and can have no second parent: {remedy}"
            )
        return Edge(parent, child, pose, nanoseconds, is_correction, offset)

    def _above_odometry(self, placement: Placement, stamp: float, nanoseconds: int) -> Edge:
        tree, parent, odom = self._tree, placement.parent, placement.odometry_frame
        if odom == parent or odom not in tree.ancestors(placement.body):
            raise WithheldError(
                f"TF has no odometry from {odom!r} to {placement.body!r}: start it, or set "
                "odom_frame_id"
            )
        if odom in tree.edges:
            other, poses = tree.edges[odom]
            if poses.static or (poses.stamps and poses.stamps[-1] > stamp - HANDOVER_TIME):
                raise WithheldError(
                    f"{odom!r} has the parent {other!r} already, and can have no second parent: "
                    "stop the node that publishes it, or unset tf_broadcast"
                )
            del tree.edges[odom]
        pose = placement.state.pose @ tree.look_up_near(placement.body, odom, stamp)
        return Edge(parent, odom, pose, nanoseconds, is_correction=True)

    def _offset(
        self, parent: str, body: str, stamp: float, pose: Array
    ) -> tuple[float, float] | None:
        try:
            return pose_error(pose, self._tree.look_up_near(parent, body, stamp))
        except FrameError:
            return None

    def _is_odometry_frame(self, frame: str, sensor: str, settings: NodeSettings) -> bool:
        """A joint is a dynamic edge too, but it only turns, and is not called odom."""
        poses = self._tree.top_dynamic_edge(sensor, frame)
        return poses is not None and (_is_named_odometry(frame, settings) or poses.has_translated)


def _is_named_odometry(frame: str, settings: NodeSettings) -> bool:
    return "odom" in frame or frame == frame_name(settings.prior_frame)


def _is_of_root(settings: NodeSettings) -> bool:
    """Return whether the edge leads to the root of the robot's tree."""
    return not (frame_name(settings.child_frame) or settings.invert_tf)


def _seconds(nanoseconds: int) -> float:
    return nanoseconds // SECOND + 1e-9 * (nanoseconds % SECOND)


def _check_names(parent: str, child: str) -> None:
    if not parent:
        raise WithheldError("the parent frame's name is empty: set parent_frame")
    if not child:
        raise WithheldError("the child frame's name is empty: set child_frame")
    if child == parent:
        raise WithheldError(f"both frames are the same, {child!r}: set child_frame")
