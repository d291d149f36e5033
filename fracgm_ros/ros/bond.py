"""The heartbeat by which Nav2's lifecycle manager knows that a node is alive."""

from __future__ import annotations

import uuid

from fracgm_ros.ros.inputs import installed_type
from fracgm_ros.ros.qos import Endpoints

# Seconds of silence after which the manager gives a node up, by default.
HEARTBEAT_TIMEOUT = 4.0
QUEUE_DEPTH = 5  # As in bondcpp.


class Bond:
    """This node's side of a bond. As Nav2's own nodes, it never gives up on the manager.

    It beats on the executor's thread, so a node that hangs loses its bond.
    """

    def __init__(self, endpoints: Endpoints, period: float) -> None:
        """`period` is in seconds; with 0 or less there is no bond."""
        self._node, self._period, self._instance = endpoints.node, period, ""
        self._kind = installed_type("bond/msg/Status") if period > 0 else None
        if self._kind:
            # Long before the first beat: the manager waits only 2 s for it, discovery included.
            self._publisher = endpoints.advertise(self._kind, "bond", QUEUE_DEPTH)
            endpoints.repeat(period, lambda: self._beat(True))
        elif period > 0:
            self._node.get_logger().warning(
                "going on without a bond: the package bond is not installed; install it, or set "
                "the lifecycle manager's bond_timeout to 0.0"
            )

    def form(self) -> None:
        """Start to beat."""
        self._instance = str(uuid.uuid4())
        self._beat(True)

    def dissolve(self) -> None:
        """Tell the manager that the bond ends."""
        self._beat(False)
        self._instance = ""

    def _beat(self, is_active: bool) -> None:
        if self._kind and self._instance:
            status = self._kind(id=self._node.get_name(), instance_id=self._instance)
            status.header.stamp, status.active = self._node.get_clock().now().to_msg(), is_active
            status.heartbeat_timeout, status.heartbeat_period = HEARTBEAT_TIMEOUT, self._period
            self._publisher.publish(status)
