"""Runs either node until it is told to end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from fracgm_ros.compute.memory import share_one_heap
from fracgm_ros.ros.pipeline import StartError

# Seconds for which Ctrl-C may go unnoticed.
WAKE_PERIOD = 0.1


def run_node(make: Callable[[], Any], until: Callable[[], bool]) -> None:
    """Run a node with this process's arguments. Raises ValueError if it cannot start.

    The node has `close`, and a `pipeline` that may be None.
    """
    share_one_heap()
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise ValueError(" ".join(str(error).split())) from error
    try:
        node = make()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        while not until():
            try:
                executor.spin_once(WAKE_PERIOD)
            except StartError:
                raise
            except Exception as error:  # Such as text that rclpy cannot decode.
                if node.pipeline is None:
                    node.get_logger().error(repr(error))
                else:
                    node.pipeline.refuse(error)
        node.close()
    finally:
        rclpy.shutdown()
