"""The node's view of TF."""

from __future__ import annotations

from rclpy.node import Node
from rclpy.time import Time
from tf2_ros import Buffer, TransformException, TransformListener

from fracgm_ros.geometry import Array
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.ros.messages import matrix_of


class Frames:
    """Looks transforms up. It listens to /tf only once a ``base_frame`` is set."""

    def __init__(self, node: Node) -> None:
        self._node, self._buffer = node, Buffer()
        self._listener: TransformListener | None = None

    def refresh(self, settings: NodeSettings) -> None:
        """Start to listen if the settings now ask for it."""
        if settings.base_frame and self._listener is None:
            self._listener = TransformListener(self._buffer, self._node)

    def reset(self) -> None:
        """Forget dynamic transforms: after a jump back they lie in the future."""
        self._buffer.clear()

    def look_up(self, target: str, source: str, stamp: float | None) -> Array | None:
        """Return ``T_target_source`` at the stamp, or for None the newest; None if TF lacks it."""
        time = Time(nanoseconds=max(0, round(1e9 * (stamp or 0))))
        try:
            return matrix_of(self._buffer.lookup_transform(target, source, time).transform)
        except TransformException:
            return None
