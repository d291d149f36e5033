"""What both executables run: it wires inputs, a mode, the worker and outputs together.

Every ROS call and all state stay on the executor's thread. Only jobs run on the worker's.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.io.files import one_line
from fracgm_ros.io.livox import read_livox
from fracgm_ros.modes.broadcast import Edge, WithheldError
from fracgm_ros.modes.estimate import ModeResult
from fracgm_ros.modes.inbox import Inbox
from fracgm_ros.modes.localize import LocalizeMode
from fracgm_ros.modes.map_origin import at_origin
from fracgm_ros.modes.mapping import MappingMode
from fracgm_ros.modes.mode import Mode
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud, stamp_nanoseconds
from fracgm_ros.modes.tracking import TrackingMode
from fracgm_ros.modes.warmup import warm_up
from fracgm_ros.ros.diagnostics import LOG_PERIOD, Diagnostics
from fracgm_ros.ros.frames import Frames
from fracgm_ros.ros.imu_input import ImuInput
from fracgm_ros.ros.inputs import REFRESH_PERIOD, Input, InputTopic
from fracgm_ros.ros.map_server import MapServer
from fracgm_ros.ros.qos import Endpoints
from fracgm_ros.ros.worker import Worker

# Seconds between reports on /diagnostics, as is usual in ROS.
DIAGNOSTICS_PERIOD = 1.0


class StartError(ValueError):
    """The kernels, or the library that ``features`` names, did not load."""


class Sink(Protocol):
    """The topics on which a node publishes its results."""

    def publish(self, estimate: ModeResult, settings: NodeSettings) -> None:
        """Publish what a placed result holds."""

    def reset(self) -> None:
        """Forget earlier poses."""


class Pipeline:
    """Runs `mode` on the clouds of `topics`. It subscribes only once its kernels are compiled.

    Attributes:
        is_ready: whether the kernels are compiled and the inputs are heard.
        imu: what the modes with a track add; None in the others.
        maps: what localisation adds; None in the other modes.
    """

    def __init__(
        self,
        endpoints: Endpoints,
        mode: Mode,
        topics: list[InputTopic],
        outputs: Sink,
        settings: Callable[[], NodeSettings],
    ) -> None:
        """`settings` returns the parameters' current values."""
        self._endpoints, self._mode, self._outputs = endpoints, mode, outputs
        self._current_settings, self._log = settings, endpoints.node.get_logger()
        self.is_ready, self._is_paused = False, False
        self._unplaced: StampedCloud | None = None  # the last scan that has given no pose
        mode.log = lambda text: self._log.info(text)
        mode.warn = lambda text: self._log.warning(text)
        self._inputs = [
            Input(endpoints, t, partial(mode.takes, t.role), self._on_message) for t in topics
        ]
        self._frames = Frames(endpoints, mode.tree, self._advance, isinstance(mode, MappingMode))
        self._inbox = Inbox(mode)
        self._diagnostics = Diagnostics(endpoints)
        self.imu: ImuInput | None = None
        if isinstance(mode, TrackingMode):
            self.imu = ImuInput(endpoints, mode.imu_feed, self._submit_ready)
        self.maps: MapServer | None = None
        if isinstance(mode, LocalizeMode):
            self.maps = MapServer(endpoints, mode, self._forget_track)
        self._worker: Worker[ModeResult | None] = Worker(endpoints.trigger_of(self._on_results))
        endpoints.repeat(REFRESH_PERIOD, self._refresh)
        endpoints.repeat(DIAGNOSTICS_PERIOD, self._diagnose)
        self._log.info("loading kernels; the first start compiles them, for up to 45 s")
        self._worker.submit(partial(warm_up, settings()))

    @property
    def has_own_tf(self) -> bool:
        """Whether the robot's frames are published within the node's namespace."""
        return self._frames.is_namespaced

    def pause(self, is_paused: bool) -> None:
        """Stop or go on. While paused, scans are ignored and no pose is published."""
        self._is_paused = is_paused
        self._forget_track()
        self._inbox.drop_sources()

    def reset(self) -> None:
        """Start a new track with the next scan."""
        self._mode.reset()
        self._forget_track()
        if self.is_ready:
            self._diagnostics.announce("reset: the next scan starts a new track")

    def close(self) -> None:
        """End the threads, without waiting for the job in hand."""
        self._worker.close()
        if self.maps:
            self.maps.close()

    def refuse(self, error: Exception, where: str = "") -> None:
        """Report a message that could not be used. Only a ValueError is the message's fault."""
        cause = str(error) if isinstance(error, ValueError) else f"internal error: {error!r}"
        self._diagnostics.report("refused", f"{where}: {cause}" if where else cause)

    def _start_listening(self) -> None:
        self.is_ready = True
        self._refresh()
        self._endpoints.warn_of_unused()
        names = " and ".join(source.name for source in self._inputs)
        self._diagnostics.announce(f"ready: mode {self._settings().mode}, hearing {names}")

    def _settings(self) -> NodeSettings:
        """Return the parameters' values, which the mode then has too."""
        self._mode.settings = self._current_settings()
        return self._mode.settings

    def _refresh(self) -> None:
        if not self.is_ready:
            return
        settings = self._settings()
        for source in self._inputs:
            source.refresh(settings.qos)
        self._advance()
        if self.maps:
            self.maps.refresh()

    def _advance(self) -> None:
        """Go on with the clouds and the poses that wait for TF."""
        self._submit_ready()
        self._assume_origin()
        if warning := self._broadcast(partial(self._frames.release, self._mode.settings)):
            self._diagnostics.warn(warning)

    def _diagnose(self) -> None:
        awaited = [s for s in self._inputs if self.is_ready and self._mode.awaits(s.role)]
        faults = [self._mode.why_stalled(), *(source.why_silent() for source in awaited)]
        faults.insert(0, self.maps.fault if self.maps else None)
        self._diagnostics.report_inputs([f for f in faults if f and not self._is_paused])
        self._diagnostics.states = self._mode.states() | (self.imu.state() if self.imu else {})
        self._diagnostics.publish()

    def _on_message(self, source: Input, message: Any) -> None:
        self._settings()
        is_source = source.role == self._mode.topics[0]
        if is_source and self._is_paused:
            return
        self._diagnostics.counts["received"] += 1
        try:
            message = read_livox(message) if isinstance(message, bytes) else message
            self._inbox.put(source.role, self._mode.read(message))
        except InputError as error:
            self.refuse(error, source.name)
            if is_source and hasattr(message, "header"):
                if nothing := self._mode.in_place_of(message.header):
                    self._inbox.put(source.role, nothing)
                else:
                    self._frames.hear_scan(stamp_nanoseconds(message.header))
                    self._go_on_without(StampedCloud(message.header, np.empty((0, 3))))
        self._submit_ready()

    def _submit_ready(self) -> None:
        def is_overdue(cloud: StampedCloud) -> bool:
            return time.monotonic() - cloud.received > self._mode.settings.transform_timeout

        for job in self._inbox.jobs(is_overdue):
            self._frames.hear_scan(stamp_nanoseconds(job.source.header))
            if self._worker.submit(job.run):
                self._diagnostics.counts["dropped"] += 1

    def _go_on_without(self, scan: StampedCloud) -> None:
        """Keep the correction on TF through a scan that gives no pose."""
        self._unplaced = scan
        self._frames.repeat(stamp_nanoseconds(scan.header), self._mode.settings)
        self._assume_origin()

    def _assume_origin(self) -> None:
        """Until a scan begins the map, its origin is where the robot was at an unusable one."""
        mode, scan = self._mode, self._unplaced
        if scan and isinstance(mode, MappingMode) and (origin := at_origin(mode, scan)):
            self._frames.assume(origin, stamp_nanoseconds(scan.header), mode.settings)

    def _on_results(self) -> None:
        for result in self._worker.take():
            if isinstance(result, ModeResult):
                self._conclude(result)
            elif result is None:
                self._start_listening()
            elif self.is_ready:
                self.refuse(result)
            else:
                raise StartError(one_line(result)) from result

    def _conclude(self, estimate: ModeResult) -> None:
        settings = self._settings()
        if estimate.restarted:
            self._log.warning("time jumped back: the track is reset")
            self._frames.forget()
            self._outputs.reset()
        estimate, warning = self._mode.place(estimate), None
        stamp = stamp_nanoseconds(estimate.source.header)
        self._diagnostics.states |= self._mode.states()
        if self.imu:
            self.imu.follow(estimate)
        self._diagnostics.measure(
            estimate.registration, time.monotonic() - estimate.source.received
        )
        if believed := estimate.believed:
            if settings.publish_tf:
                warning = self._broadcast(partial(self._frames.publish, believed, stamp, settings))
            if self.maps:
                self.maps.remember(estimate)
        elif estimate.verdict == "lost" and self.maps:
            self._frames.forget()  # The robot may have been carried away.
        elif estimate.verdict != "skipped":
            self._go_on_without(estimate.source)
        self._outputs.publish(estimate, settings)
        if len(estimate.source.points):  # One without points has been counted as refused.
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
            self._log.info(
                f"TF joins these frames already; the result is {length:.3f} and {degrees:.2f} deg "
                f"from its value, and is published as {edge.child!r}",
                throttle_duration_sec=LOG_PERIOD,
            )
        return None

    def _forget_track(self) -> None:
        """Discard the work in hand, and what was kept of earlier poses."""
        if self.is_ready:
            self._worker.forget()
        if self.imu:
            self.imu.follow(None)
        self._unplaced = None
        self._frames.forget()
        self._outputs.reset()
