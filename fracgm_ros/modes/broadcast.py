"""What goes on TF: never a second parent, and a correction that does not expire."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from fracgm_ros.geometry import Array, invert, pose_error
from fracgm_ros.modes.estimate import Placement
from fracgm_ros.modes.frame_tree import FrameTree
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

    def __init__(self, tree: FrameTree) -> None:
        self._tree = tree
        self._correction: Edge | None = None
        self._sent: deque[tuple[str, str, int]] = deque(maxlen=REMEMBERED)
        self._children: set[str] = set()

    def is_own(self, stamped: Any) -> bool:
        """Return whether a TransformStamped that was heard is one of these edges."""
        child = stamped.child_frame_id
        return child in self._children and (
            (stamped.header.frame_id, child, stamp_nanoseconds(stamped.header)) in self._sent
        )

    def forget(self) -> None:
        """Repeat no correction until there is a new one."""
        self._correction = None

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

    def of_pose(self, placement: Placement, nanoseconds: int, settings: NodeSettings) -> list[Edge]:
        """Return the edges for an accepted pose. Raises WithheldError."""
        try:
            edge = self._choose(placement, nanoseconds, settings)
        except FrameError as error:
            raise WithheldError(f"the robot's own transform is stale: {error}") from error
        previous, self._correction = self._correction, edge if edge.is_correction else None
        if not edge.is_correction:
            return self._remembered([edge])
        # The first one holds from its own stamp on, so that this scan can be looked up too.
        is_first = previous is None or (previous.parent, previous.child) != (
            edge.parent,
            edge.child,
        )
        first = self._remembered([edge] if is_first and settings.transform_tolerance else [])
        return first + self.of_rejection(nanoseconds, settings)

    def of_rejection(self, nanoseconds: int, settings: NodeSettings) -> list[Edge]:
        """Return the last correction, dated ahead of a scan; a measured pose is never repeated."""
        edge = self._correction
        if edge is None or edge.child in self._tree.edges:
            return []
        ahead = nanoseconds + round(1e9 * settings.transform_tolerance)
        return self._remembered([replace(edge, nanoseconds=ahead)])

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
        chain = self._tree.ancestors(sensor)
        if frame not in chain[1:]:
            return False
        below = (self._tree.edges[each][1] for each in chain[: chain.index(frame)])
        dynamic = [cache for cache in below if not cache.static]
        is_named_so = "odom" in frame or frame == frame_name(settings.prior_frame)
        return bool(dynamic) and (is_named_so or dynamic[-1].has_translated)


def _is_of_root(settings: NodeSettings) -> bool:
    """Return whether the edge leads to the root of the robot's tree."""
    return not (frame_name(settings.child_frame) or settings.invert_tf)


def _seconds(nanoseconds: int) -> float:
    return nanoseconds // 10**9 + 1e-9 * (nanoseconds % 10**9)


def _check_names(parent: str, child: str) -> None:
    if not parent:
        raise WithheldError("the parent frame's name is empty: set parent_frame")
    if not child:
        raise WithheldError("the child frame's name is empty: set child_frame")
    if child == parent:
        raise WithheldError(f"both frames are the same, {child!r}: set child_frame")
