"""Which frames a pose is between, and the way from the sensor's frame to ``base_frame``."""

from __future__ import annotations

from dataclasses import dataclass

from rclpy.node import Node
from rclpy.time import Time
from std_msgs.msg import Header
from tf2_ros import Buffer, TransformException, TransformListener

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, rigid
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.odometry.extrinsics import FrameState, state_of_base
from fracgm_ros.ros.messages import matrix_of
from fracgm_ros.ros.modes import Outcome


@dataclass(frozen=True, eq=False)
class Placement:
    """A result in the user's frames.

    Attributes:
        header: the source's stamp and the parent frame.
        state: of the frame `child` in the parent.
        T_parent_source: 4x4; where the source's own points go.
    """

    header: Header
    child: str
    state: FrameState
    T_parent_source: Array

    def why_not_on_tf(self) -> str | None:
        """Return why tf2 would refuse this transform, and the remedy."""
        if not self.header.frame_id:
            return "not on TF, because the parent frame's name is empty: set parent_frame"
        if not self.child:
            return "not on TF, because the child frame's name is empty: set child_frame"
        if self.child == self.header.frame_id:
            return f"not on TF, because both frames are the same, {self.child!r}: set child_frame"
        return None


class Frames:
    """Places outcomes. It listens to /tf only once a ``base_frame`` is set."""

    def __init__(self, node: Node) -> None:
        self._node, self._buffer = node, Buffer()
        self._listener: TransformListener | None = None
        self._first_mountings: dict[str, Array] = {}  # T_base_sensor at the track's start, by base

    def refresh(self, settings: NodeSettings) -> None:
        """Start to listen if the settings now ask for it."""
        if settings.base_frame and self._listener is None:
            self._listener = TransformListener(self._buffer, self._node)

    def reset(self) -> None:
        """Forget the track's start, and moving transforms: after a jump back they lie ahead."""
        self._first_mountings.clear()
        self._buffer.clear()

    def place(self, outcome: Outcome, settings: NodeSettings) -> Placement:
        """Return the outcome's placement. Raises InputError, at once, if tf2 lacks the base."""
        source = outcome.source.message.header
        sensor, base = _name(source.frame_id), _name(settings.base_frame)
        parent = _name(settings.parent_frame) or _name(outcome.parent)
        header = Header(stamp=source.stamp, frame_id=parent)
        child = _name(settings.child_frame) or base or sensor
        if base in ("", sensor):
            return Placement(header, child, outcome.state, outcome.state.pose)
        T_base_sensor = self._look_up(base, sensor, Time.from_msg(source.stamp))
        # Odometry starts where the base stood, not where the sensor did.
        T_new_parent = rigid()
        if settings.mode == "sequential":
            T_new_parent = self._first_mountings.setdefault(base, T_base_sensor)
        state = state_of_base(outcome.state, T_base_sensor, T_new_parent)
        return Placement(header, child, state, T_new_parent @ outcome.state.pose)

    def _look_up(self, base: str, sensor: str, stamp: Time) -> Array:
        """Return ``T_base_sensor`` at the stamp, or else the newest there is."""
        for time in (stamp, Time()):
            try:
                return matrix_of(self._buffer.lookup_transform(base, sensor, time).transform)
            except TransformException as error:
                cause = str(error).strip()
        raise InputError(f"no transform from {sensor!r} to base_frame {base!r} on TF ({cause})")


def _name(frame: str) -> str:
    """tf2 refuses the leading slash that ROS 1 drivers and bags write."""
    return frame.strip().lstrip("/")
