"""`register_node` as a process of its own, on a DDS domain that stays inside this machine."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import rclpy
from rclpy.signals import SignalHandlerOptions

PROFILE = Path(__file__).resolve().parents[1] / "config" / "fastdds_shared_memory.xml"
# Above the domains that ROS recommends (0 to 101), so that no robot on this machine hears us.
PRIVATE_DOMAINS = range(102, 215)
# Seconds that a process gets to end after Ctrl-C.
EXIT_PATIENCE = 30.0


@contextmanager
def private_ros() -> Iterator[None]:
    """Start rclpy. This process and its children get shared memory as their only transport."""
    for name in ("ROS_LOCALHOST_ONLY", "ROS_DISCOVERY_SERVER", "ROS_STATIC_PEERS"):
        os.environ.pop(name, None)
    os.environ.update(
        RMW_IMPLEMENTATION="rmw_fastrtps_cpp",
        FASTDDS_DEFAULT_PROFILES_FILE=str(PROFILE),
        ROS_AUTOMATIC_DISCOVERY_RANGE="SYSTEM_DEFAULT",
        ROS_DOMAIN_ID=str(PRIVATE_DOMAINS[os.getpid() % len(PRIVATE_DOMAINS)]),
    )
    if os.environ.get("ROS_DISTRO") in ("humble", "iron", "jazzy"):  # Fast DDS 2's name for it.
        os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(PROFILE)
    # A shell's background job ignores Ctrl-C, and children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield
    finally:
        rclpy.shutdown()


def node_command(namespace: str = "/", *arguments: str, **parameters: object) -> list[str]:
    """Return the command that starts the node. `arguments` follow ``--ros-args``."""
    options = ros_arguments(namespace, *arguments, **parameters)
    return [sys.executable, "-m", "fracgm_ros.ros.main", *options]


def ros_arguments(namespace: str = "/", *arguments: str, **parameters: object) -> list[str]:
    """Return ``--ros-args`` and what follows it."""
    words = ["--ros-args", *arguments]
    for name, value in parameters.items():
        words += ["-p", f"{name}:={value}"]
    return [*words, "-r", f"__ns:={namespace}"]


class Process:
    """A child whose output is collected in `lines`. Leaving the ``with`` block ends it."""

    def __init__(self, command: Sequence[str]) -> None:
        self.lines: list[str] = []
        self.child = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        )
        self._reader = threading.Thread(target=self._collect, daemon=True)
        self._reader.start()

    @property
    def log(self) -> str:
        """Everything that the child has printed."""
        return "".join(self.lines)

    def interrupt(self) -> int:
        """Press Ctrl-C; return the exit code."""
        self.child.send_signal(signal.SIGINT)
        try:
            self.child.wait(EXIT_PATIENCE)
        except subprocess.TimeoutExpired:
            self.child.kill()
        self._reader.join(EXIT_PATIENCE)
        return self.child.wait()

    def __enter__(self) -> Process:
        return self

    def __exit__(self, *_: object) -> None:
        self.interrupt()

    def _collect(self) -> None:
        with self.child.stdout as output:
            for line in output:
                self.lines.append(line)
