"""What the node says about itself, on /diagnostics and in its log."""

from __future__ import annotations

import re
import time
from collections import deque

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from fracgm_ros.registration.result import Registration
from fracgm_ros.ros.qos import Endpoints

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR

# What can become of a message. "refused": malformed; "dropped": a newer one replaced it.
LEVELS = {"accepted": OK, "skipped": WARN, "rejected": WARN, "lost": ERROR, "refused": ERROR}
COUNTS = ("received", "dropped", *LEVELS)

# Seconds between two log lines about one cause.
LOG_PERIOD = 5.0
# Seconds over which the rate of poses is averaged.
RATE_WINDOW = 3.0
# Reports kept for a slow subscriber. Each fault has its own, so there can be a burst.
QUEUE_DEPTH = 50


class Diagnostics:
    """Two statuses: "registration", the last verdict with its figures, and "input"."""

    def __init__(self, endpoints: Endpoints) -> None:
        self._node = endpoints.node
        self._publisher = endpoints.advertise(DiagnosticArray, "/diagnostics", QUEUE_DEPTH)
        self.counts = dict.fromkeys(COUNTS, 0)
        self._level, self._message = OK, "starting"
        self._figures: dict[str, str] = {}
        self.states: dict[str, str] = {}  # values that outlast a registration
        self._input_faults: list[str] = []
        self._pose_times: deque[float] = deque()
        self._logged: dict[str, float] = {}  # When each cause last was, in monotonic seconds.

    def announce(self, message: str) -> None:
        """Say that all is well."""
        self._node.get_logger().info(message)
        self._level, self._message = OK, message
        self.publish()

    def measure(self, result: Registration, latency: float) -> None:
        """Keep a registration's figures. `latency`: seconds from hearing its cloud to its end."""
        figures = {
            "latency_ms": 1e3 * latency,
            "confidence": result.confidence,
            "probability": result.probability,
            "overlap": result.overlap,
            "rmse": result.rmse,
            "matches": len(result.matches),
            "inliers": len(result.inliers),
            "voxel_size": result.voxel_size,
            "noise_bound": result.noise_bound,
            "iterations": result.iterations,
            **{f"time_{stage}_ms": 1e3 * seconds for stage, seconds in result.timings.items()},
        }
        self._figures = {name: f"{value:.6g}" for name, value in figures.items()}
        self._figures["converged"] = str(bool(result.converged)).lower()

    def add_figures(self, **figures: float) -> None:
        """Keep more figures of the last registration."""
        self._figures.update({name: f"{value:.6g}" for name, value in figures.items()})

    def warn(self, warning: str) -> None:
        """Say what is wrong with the last accepted result."""
        self._level, self._message = WARN, f"accepted: {warning}"
        self._log_throttled(self._message)
        self.publish()

    def report(self, verdict: str, reason: str, warning: str | None = None) -> None:
        """Count a verdict, one of `LEVELS`. A fault, and the end of one, is published at once."""
        self.counts[verdict] += 1
        if verdict == "accepted":
            self._pose_times.append(time.monotonic())
        was_routine = self._level == OK and self._message.startswith(verdict)
        self._figures["verdict"] = verdict
        self._level = WARN if warning else LEVELS[verdict]
        self._message = f"{verdict}: {(warning or reason).removeprefix(verdict + ': ')}"
        if self._level != OK:
            self._log_throttled(self._message)
        if self._level != OK or not was_routine:
            self.publish()

    def report_inputs(self, faults: list[str]) -> None:
        """Keep what is wrong with the inputs now, and log what is new."""
        known = {_cause(fault) for fault in self._input_faults}
        for fault in faults:
            if _cause(fault) not in known:
                self._log_throttled(fault)
        self._input_faults = faults

    def publish(self) -> None:
        """Publish both statuses."""
        values = {"rate_hz": f"{self._rate():.1f}", **self.counts, **self.states, **self._figures}
        registration = self._status("registration", self._level, self._message)
        registration.values = [KeyValue(key=k, value=str(v)) for k, v in values.items()]
        faults = "; ".join(self._input_faults)
        report = DiagnosticArray(
            status=[registration, self._status("input", WARN if faults else OK, faults or "ok")]
        )
        report.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(report)

    def _status(self, part: str, level: bytes, message: str) -> DiagnosticStatus:
        node = self._node.get_fully_qualified_name()
        name = f"{node.lstrip('/')}: {part}"
        return DiagnosticStatus(level=level, name=name, message=message, hardware_id=node)

    def _rate(self) -> float:
        """Return poses a second."""
        times = self._pose_times
        while times and times[0] < time.monotonic() - RATE_WINDOW:
            times.popleft()
        return (len(times) - 1) / (times[-1] - times[0]) if len(times) > 1 else 0.0

    def _log_throttled(self, message: str) -> None:
        """Log each cause once a period. rclpy's own throttle would treat all causes as one."""
        now = time.monotonic()
        self._logged = {cause: at for cause, at in self._logged.items() if now - at < LOG_PERIOD}
        if _cause(message) not in self._logged:
            self._logged[_cause(message)] = now
            self._node.get_logger().warning(message)


def _cause(message: str) -> str:
    """Return a message without its figures."""
    return re.sub(r"[\d.]+", "", message)
