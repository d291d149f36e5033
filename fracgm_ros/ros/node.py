"""The node: it wires inputs, a mode, the worker and outputs together.

Every ROS call and all state stay on the executor's thread. Only jobs run on the worker's.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger

from fracgm_ros.compute.memory import share_one_heap
from fracgm_ros.errors import InputError
from fracgm_ros.io.livox import read_livox
from fracgm_ros.modes.broadcast import Edge, WithheldError
from fracgm_ros.modes.by_name import MODES
from fracgm_ros.modes.estimate import ModeResult
from fracgm_ros.modes.inbox import Inbox
from fracgm_ros.modes.localize import LocalizeMode
from fracgm_ros.modes.mode import MAX_WAIT
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, stamp_nanoseconds
from fracgm_ros.modes.tracking import TrackingMode
from fracgm_ros.modes.warmup import warm_up
from fracgm_ros.ros.diagnostics import LOG_PERIOD, Diagnostics
from fracgm_ros.ros.frames import Frames
from fracgm_ros.ros.inputs import Input
from fracgm_ros.ros.map_server import MapServer
from fracgm_ros.ros.outputs import Outputs
from fracgm_ros.ros.parameters import Parameters
from fracgm_ros.ros.qos import Endpoints
from fracgm_ros.ros.worker import Worker

# Seconds between looks at the publishers. It also bounds how long Ctrl-C goes unnoticed.
REFRESH_PERIOD = 0.1
# Seconds between reports on /diagnostics, as is usual in ROS.
DIAGNOSTICS_PERIOD = 1.0
# IMU messages that DDS holds while the executor reads a cloud.
IMU_DEPTH = 200


class RegistrationNode(Node):
    """Registers the clouds that it hears. It subscribes only once its kernels are compiled."""

    def __init__(self) -> None:
        super().__init__("fracgm")
        self._tunables = Parameters(self)
        settings = self._tunables.settings
        self._inputs: dict[str, Input] = {}
        self._endpoints = Endpoints(self)
        self._frames = Frames(self, self._endpoints, self._submit_ready)
        self._mode = mode = MODES[settings.mode](settings, self._frames.tree)
        mode.log = lambda text: self.get_logger().info(text)
        mode.warn = lambda text: self.get_logger().warning(text)
        self._inbox = Inbox(mode)
        self._outputs = Outputs(self._endpoints, mode.has_track)
        self._diagnostics = Diagnostics(self._endpoints)
        self._maps: MapServer | None = None
        if isinstance(mode, TrackingMode):
            samples = QoSProfile(depth=IMU_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
            self._endpoints.subscribe(Imu, "imu", partial(self._on_imu, mode), samples)
        if isinstance(mode, LocalizeMode):
            self._maps = MapServer(self._endpoints, mode, self._forget_track)
            self.create_service(Trigger, "~/relocalize", self._on_reset)
        self._worker: Worker[ModeResult | None] = Worker(
            self.create_guard_condition(self._on_results).trigger
        )
        self.create_service(Trigger, "~/reset", self._on_reset)
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # Simulated time may stand still.
        self.create_timer(REFRESH_PERIOD, self._refresh, clock=steady)
        self.create_timer(DIAGNOSTICS_PERIOD, self._diagnose, clock=steady)
        self.get_logger().info("loading kernels; the first start compiles them, for up to 30 s")
        self._worker.submit(partial(warm_up, settings))

    @property
    def is_ready(self) -> bool:
        """Whether the kernels are compiled and the node listens."""
        return bool(self._inputs)

    def close(self) -> None:
        """Leave the graph without waiting for the job in hand."""
        self._worker.forget()
        if self._maps:
            self._maps.close()
        self.destroy_node()

    def refuse(self, error: Exception, where: str = "") -> None:
        """Report a message that could not be used. Only a ValueError is the message's fault."""
        cause = str(error) if isinstance(error, ValueError) else f"internal error: {error!r}"
        self._diagnostics.report("refused", f"{where}: {cause}" if where else cause)

    def _start_listening(self) -> None:
        for topic in self._mode.topics:
            takes, hear = partial(self._mode.takes, topic), partial(self._on_message, topic)
            self._inputs[topic] = Input(self._endpoints, topic, takes, hear)
        self._refresh()
        self._endpoints.warn_of_unused()
        names = " and ".join(source.name for source in self._inputs.values())
        self._diagnostics.announce(f"ready: mode {self._tunables.settings.mode}, hearing {names}")

    def _settings(self) -> NodeSettings:
        """Return the parameters' values, which the mode then has too."""
        self._mode.settings = self._tunables.settings
        return self._mode.settings

    def _refresh(self) -> None:
        settings = self._settings()
        for source in self._inputs.values():
            source.refresh(settings.qos)
        self._submit_ready()
        if self._maps and self.is_ready:
            self._maps.refresh()
        if warning := self._broadcast(partial(self._frames.release, settings)):
            self._diagnostics.warn(warning)

    def _diagnose(self) -> None:
        awaited = [source for topic, source in self._inputs.items() if self._mode.awaits(topic)]
        faults = [self._mode.why_stalled(), *(source.why_silent() for source in awaited)]
        faults.insert(0, self._maps.fault if self._maps else None)
        self._diagnostics.report_inputs([fault for fault in faults if fault])
        self._diagnostics.states = self._mode.states()
        self._diagnostics.publish()

    def _on_imu(self, mode: TrackingMode, message: Imu) -> None:
        mode.priors.gyro.add(message)
        self._submit_ready()

    def _on_message(self, topic: str, message: Any) -> None:
        self._diagnostics.counts["received"] += 1
        settings = self._settings()
        try:
            message = read_livox(message) if isinstance(message, bytes) else message
            self._inbox.put(topic, self._mode.read(message))
        except InputError as error:
            self.refuse(error, self._inputs[topic].name)
            if settings.publish_tf and topic == self._mode.topics[0] and hasattr(message, "header"):
                self._frames.repeat(stamp_nanoseconds(message.header), settings)
        self._submit_ready()

    def _submit_ready(self) -> None:
        def is_overdue(cloud: StampedCloud) -> bool:
            return time.monotonic() - cloud.received > MAX_WAIT

        for job in self._inbox.jobs(is_overdue):
            self._diagnostics.counts["dropped"] += self._worker.submit(job.run)

    def _on_results(self) -> None:
        for result in self._worker.take():
            if isinstance(result, ModeResult):
                self._conclude(result)
            elif result is None:
                self._start_listening()
            elif self.is_ready:
                self.refuse(result)
            else:
                raise result

    def _conclude(self, estimate: ModeResult) -> None:
        settings = self._settings()
        if estimate.restarted:
            self.get_logger().warning("time jumped back: the track is reset")
            self._frames.forget()
            self._outputs.reset()
        estimate, warning = self._mode.place(estimate), None
        latency = time.monotonic() - estimate.source.received
        self._diagnostics.measure(estimate.registration, latency)
        self._diagnostics.states = self._mode.states()
        stamp = stamp_nanoseconds(estimate.source.header)
        if placement := estimate.placement:
            if settings.publish_tf:
                warning = self._broadcast(partial(self._frames.publish, placement, stamp, settings))
            self._outputs.publish(estimate, placement, settings)
        elif estimate.verdict == "lost" and self._maps:
            self._frames.forget()  # The robot may have been carried away.
        elif estimate.verdict != "skipped" and settings.publish_tf:
            self._frames.repeat(stamp, settings)
        self._diagnostics.report(estimate.verdict, estimate.reason, warning)

    def _broadcast(self, publish: Callable[[], Edge | None]) -> str | None:
        """Publish on TF; return the warning if that is withheld."""
        try:
            edge = publish()
        except WithheldError as error:
            return f"not on TF, because {error}"
        if edge and edge.offset:
            degrees, length = edge.offset
            self._diagnostics.add_figures(offset_from_tf=length, offset_from_tf_deg=degrees)
            self.get_logger().info(
                f"TF joins these frames already; the result is {length:.3f} and {degrees:.2f} deg "
                f"from its value, and is published as {edge.child!r}",
                throttle_duration_sec=LOG_PERIOD,
            )
        return None

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self.is_ready:
            self._mode.reset()
            self._forget_track()
            self._diagnostics.announce("reset: the next scan starts a new track")
        response.success, response.message = True, "the next scan starts a new track"
        return response

    def _forget_track(self) -> None:
        """Discard the work in hand, and what was kept of earlier poses."""
        if self.is_ready:
            self._worker.forget()
        self._frames.forget()
        self._outputs.reset()


def run_node(until: Callable[[], bool]) -> None:
    """Run the node with this process's arguments. Raises ValueError if it cannot start."""
    share_one_heap()
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise ValueError(" ".join(str(error).split())) from error
    try:
        node = RegistrationNode()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        while not until():
            try:
                executor.spin_once()
            except Exception as error:  # Such as text that rclpy cannot decode.
                if not node.is_ready:
                    raise
                node.refuse(error)
        node.close()
    finally:
        rclpy.shutdown()
