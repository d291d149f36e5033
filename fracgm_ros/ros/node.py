"""The node: it wires inputs, a mode, the worker and outputs together.

Every ROS call and all state stay on the executor's thread. Only jobs run on the worker's.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from fracgm_ros.compute.memory import share_one_heap
from fracgm_ros.errors import InputError
from fracgm_ros.modes.by_name import MODES
from fracgm_ros.modes.estimate import ModeResult
from fracgm_ros.modes.warmup import warm_up
from fracgm_ros.ros.diagnostics import Diagnostics
from fracgm_ros.ros.frames import Frames
from fracgm_ros.ros.inputs import Input
from fracgm_ros.ros.outputs import Outputs
from fracgm_ros.ros.parameters import Parameters
from fracgm_ros.ros.worker import Worker

# Seconds between looks at the publishers. It also bounds how long Ctrl-C goes unnoticed.
REFRESH_PERIOD = 0.1
# Seconds between reports on /diagnostics, as is usual in ROS.
DIAGNOSTICS_PERIOD = 1.0


class RegistrationNode(Node):
    """Registers the clouds that it hears. It subscribes only once its kernels are compiled."""

    def __init__(self) -> None:
        super().__init__("fracgm")
        self._tunables = Parameters(self)
        settings = self._tunables.settings
        self._inputs: dict[str, Input] = {}
        self._frames = Frames(self)
        self._mode = MODES[settings.mode](settings, self._frames.look_up)
        self._mode.log = self.get_logger().info
        self._outputs = Outputs(self, sequential=settings.mode == "sequential")
        self._diagnostics = Diagnostics(self)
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
        self.destroy_node()

    def refuse(self, error: Exception, where: str = "") -> None:
        """Report a message that could not be used. Only a ValueError is the message's fault."""
        cause = str(error) if isinstance(error, ValueError) else f"internal error: {error!r}"
        self._diagnostics.report("refused", f"{where}: {cause}" if where else cause)

    def _start_listening(self) -> None:
        for topic in self._mode.topics:
            self._inputs[topic] = Input(self, topic, partial(self._on_message, topic))
        self._refresh()
        names = " and ".join(source.name for source in self._inputs.values())
        self._diagnostics.announce(f"ready: mode {self._tunables.settings.mode}, hearing {names}")

    def _refresh(self) -> None:
        self._frames.refresh(self._tunables.settings)
        for source in self._inputs.values():
            source.refresh(self._tunables.settings.qos)

    def _diagnose(self) -> None:
        awaited = [source for topic, source in self._inputs.items() if self._mode.awaits(topic)]
        faults = [self._mode.why_stalled(), *(source.why_silent() for source in awaited)]
        self._diagnostics.report_inputs([fault for fault in faults if fault])
        self._diagnostics.publish()

    def _on_message(self, topic: str, message: PointCloud2) -> None:
        self._diagnostics.counts["received"] += 1
        self._mode.settings = self._tunables.settings
        try:
            job = self._mode.add(topic, self._mode.read(message))
        except InputError as error:
            self.refuse(error, self._inputs[topic].name)
            return
        if job is not None:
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
        settings = self._mode.settings = self._tunables.settings
        if estimate.restarted:
            self.get_logger().warning("time jumped back: the track is reset")
            self._forget_track()
        estimate, warning = self._mode.place(estimate), None
        latency = time.monotonic() - estimate.source.received
        self._diagnostics.measure(estimate.registration, latency)
        if placement := estimate.placement:
            self._outputs.publish(estimate, placement, settings)
            warning = placement.why_not_on_tf() if settings.publish_tf else None
        self._diagnostics.report(estimate.verdict, estimate.reason, warning)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self.is_ready:
            self._worker.forget()
            self._mode.reset()
            self._forget_track()
            self._diagnostics.announce("reset: the next scan starts a new track")
        response.success, response.message = True, "the next scan starts a new track"
        return response

    def _forget_track(self) -> None:
        self._frames.reset()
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
