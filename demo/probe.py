"""A second node that sends clouds to `register_node` over DDS and keeps what comes back."""

from __future__ import annotations

import array
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseStamped, TransformStamped
from rcl_interfaces.srv import GetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from demo.node_process import Process, node_command
from fracgm_ros.geometry import Array

Value = TypeVar("Value")

# Seconds before giving up. It covers compiling every kernel on a slow, busy machine.
PATIENCE = 180.0
# Messages that DDS keeps while the probe is not spinning.
QUEUE_DEPTH = 100
# Seconds after which a request that may have been lost is sent again.
RESEND_PERIOD = 5.0


def cloud_message(
    values: Array, stamp: float, frame: str, names: Sequence[str] = "xyz"
) -> PointCloud2:
    """Return a cloud of (N, len(names)) float32 or float64 values, stamped in seconds."""
    size = values.itemsize
    datatype = {4: PointField.FLOAT32, 8: PointField.FLOAT64}[size]
    message = PointCloud2(height=1, width=len(values), point_step=size * len(names))
    message.header = Header(stamp=Time(nanoseconds=round(1e9 * stamp)).to_msg(), frame_id=frame)
    message.fields = [
        PointField(name=name, offset=size * column, datatype=datatype, count=1)
        for column, name in enumerate(names)
    ]
    message.row_step, message.data = values.nbytes, array.array("B", values.tobytes())
    return message


class Probe:
    """Talks to the node `name` that `process` runs in `namespace`.

    Attributes:
        poses, transforms: all that was heard on ``~/pose`` and on /tf.
        statuses: all of the node's statuses that were heard, under "registration" and "input".
    """

    def __init__(self, process: Process, namespace: str = "/", name: str = "fracgm") -> None:
        self.name = name
        self._clients: dict[str, Any] = {}
        self._announced: set[Any] = set()
        self.process, self.node = process, Node("probe", namespace=namespace)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._publishers: dict[str, Any] = {}
        self._peer = f"{namespace.rstrip('/')}/{name}"
        self.statuses: dict[str, list[DiagnosticStatus]] = {"registration": [], "input": []}
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._keep, QUEUE_DEPTH)
        self.transforms: list[TransformStamped] = []
        self.node.create_subscription(
            TFMessage, "/tf", lambda tf: self.transforms.extend(tf.transforms), QUEUE_DEPTH
        )
        self.poses = self.listen(PoseStamped, "fracgm/pose")

    def listen(self, kind: type, topic: str) -> list[Any]:
        """Return the list that a topic's messages are added to. Call `connect` afterwards."""
        heard: list[Any] = []
        self.node.create_subscription(kind, topic, lambda m: heard.append(m), QUEUE_DEPTH)
        return heard

    def connect(self) -> None:
        """Wait until the node is ready, and knows all of this probe's subscriptions."""
        # DDS announces subscriptions in order: once a new one hears the node, the others do.
        peers: list[str] = []
        newest = self.node.create_subscription(
            DiagnosticArray, "/diagnostics", lambda m: peers.append(m.status[0].hardware_id), 10
        )
        self.wait(lambda: self._peer in peers and "ready: " in self.process.log, "the node")
        self.node.destroy_subscription(newest)

    def publisher(
        self, topic: str, qos: QoSProfile | int = QUEUE_DEPTH, kind: type = PointCloud2
    ) -> Any:
        """Return the publisher of a topic, once it has a subscriber."""
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(kind, topic, qos)
            self.wait(self._publishers[topic].get_subscription_count, f"a subscriber to {topic}")
        return self._publishers[topic]

    def send(self, **clouds: PointCloud2) -> None:
        """Publish each cloud on the topic that names it, in order."""
        for topic, cloud in clouds.items():
            self.publisher(topic).publish(cloud)

    def call(self, kind: Any, service: str, **request: Any) -> Any:
        """Return a service's answer.

        DDS drops an answer to a client that the server has not discovered yet, so the first
        request is repeated until it is answered.
        """
        is_first = service not in self._clients
        if is_first:
            self._clients[service] = self.node.create_client(kind, service)
        client, futures, sent = self._clients[service], [], -math.inf
        self.wait(client.service_is_ready, service)

        def answer() -> Any:
            nonlocal sent
            if not futures or (is_first and time.monotonic() > sent + RESEND_PERIOD):
                futures.append(client.call_async(kind.Request(**request)))
                sent = time.monotonic()
            return next((future.result() for future in futures if future.done()), None)

        return self.wait(answer, f"the answer of {service}")

    def deliver(self, publisher: Any, message: Any) -> None:
        """Publish, and wait until the node has handled the message."""

        def is_heard() -> bool:
            readers = self.node.get_subscriptions_info_by_topic(publisher.topic_name)
            peers = [f"{r.node_namespace.rstrip('/')}/{r.node_name}" for r in readers]
            return self._peer in peers and publisher.get_subscription_count() >= len(readers)

        service = f"{self.name}/get_parameters"
        self.wait(is_heard, f"the node to subscribe to {publisher.topic_name}")
        if publisher not in self._announced:
            # DDS announces writers in order: once a new client is answered, the publisher is known.
            self._announced.add(publisher)
            self._clients.pop(service, None)
            self.call(GetParameters, service)
        publisher.publish(message)
        # Shared memory keeps the order, and the node takes a message before a later request.
        self.call(GetParameters, service)

    def count(self, key: str) -> int:
        """Return a count of the newest registration status, such as "dropped"."""
        return int(self.figure(key) or 0)

    def spin(self, seconds: float) -> None:
        """Hear one message, or none for so long."""
        self._executor.spin_once(timeout_sec=seconds)

    def wait(self, condition: Callable[[], Value], what: str) -> Value:
        """Spin until `condition` returns something true, and return that. Raises TimeoutError."""
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            if time.monotonic() > deadline or self.process.child.poll() is not None:
                raise TimeoutError(f"waited in vain for {what}. The node said:\n{self.process.log}")
            self.spin(0.02)
        return value

    def figure(self, key: str) -> str | None:
        """Return a value of the newest registration status."""
        values = self.statuses["registration"][-1].values if self.statuses["registration"] else []
        return next((pair.value for pair in values if pair.key == key), None)

    def close(self) -> None:
        """Leave the graph."""
        self._executor.shutdown()
        self.node.destroy_node()

    def _keep(self, report: DiagnosticArray) -> None:
        for status in report.status:
            if status.hardware_id == self._peer:
                self.statuses[status.name.split(": ")[-1]].append(status)


@contextmanager
def running_node(namespace: str = "/", *arguments: str, **parameters: object) -> Iterator[Probe]:
    """Start `register_node`, and yield a probe that is connected to it."""
    with Process(node_command(namespace, *arguments, **parameters)) as process:
        probe = Probe(process, namespace)
        try:
            probe.connect()
            yield probe
        finally:
            probe.close()
