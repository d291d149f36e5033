"""Stand-in for tf2_ros, which PyPI lacks. Its buffer is the package's own tree of frames.

test/ros/test_dds_tf2.py holds for this one and for the real one alike.
"""

import math
from functools import partial

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from tf2_msgs.msg import TFMessage

QUEUE_DEPTH = 100  # As in tf2_ros.
LATCHED = QoSProfile(depth=QUEUE_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class TransformException(Exception):
    """A transform cannot be looked up."""


class LookupException(TransformException):
    """A frame is unknown."""


class ConnectivityException(TransformException):
    """Two frames are in different trees."""


class ExtrapolationException(TransformException):
    """A transform is not known at that time."""


class TransformBroadcaster:
    """Publishes on /tf."""

    def __init__(self, node: Node, qos: QoSProfile | int = QUEUE_DEPTH) -> None:
        self._publisher = node.create_publisher(TFMessage, "/tf", qos)

    def sendTransform(self, transform: TransformStamped) -> None:
        self._publisher.publish(TFMessage(transforms=[transform]))


class Buffer:
    """A tree of frames, with ten seconds of history."""

    def __init__(self) -> None:
        from fracgm_ros.modes.frame_tree import FrameTree

        self._tree = FrameTree()

    def set_transform(self, stamped: TransformStamped, authority: str) -> None:
        self._tree.add(stamped, static=False)

    def set_transform_static(self, stamped: TransformStamped, authority: str) -> None:
        self._tree.add(stamped, static=True)

    def clear(self) -> None:
        self._tree.clear()

    def can_transform(self, target: str, source: str, time: Time) -> bool:
        try:
            self.lookup_transform(target, source, time)
        except TransformException:
            return False
        return True

    def lookup_transform(self, target: str, source: str, time: Time) -> TransformStamped:
        from fracgm_ros.modes.time_cache import ExtrapolationError, FrameError
        from fracgm_ros.ros.messages import header_message, transform_message

        known = {*self._tree.edges, *(parent for parent, _ in self._tree.edges.values())}
        if unknown := {target, source} - known:
            raise LookupException(f"{min(unknown)!r} does not exist")
        try:
            stamp = 1e-9 * time.nanoseconds or self._tree.newest(target, source)
            transform = transform_message(self._tree.look_up(target, source, stamp))
        except ExtrapolationError as error:
            raise ExtrapolationException(str(error)) from error
        except FrameError as error:
            raise ConnectivityException(str(error)) from error
        newest = round(1e9 * stamp) if math.isfinite(stamp) else 0
        header = header_message(time.nanoseconds or newest, target)
        return TransformStamped(header=header, child_frame_id=source, transform=transform)


class TransformListener:
    """Fills a buffer from /tf and /tf_static."""

    def __init__(self, buffer: Buffer, node: Node) -> None:
        def store(static: bool, message: TFMessage) -> None:
            for transform in message.transforms:
                (buffer.set_transform_static if static else buffer.set_transform)(transform, "")

        node.create_subscription(TFMessage, "/tf", partial(store, False), QUEUE_DEPTH)
        node.create_subscription(TFMessage, "/tf_static", partial(store, True), LATCHED)
