"""The executables `register_node` and `fracgm_amcl`."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable
from importlib import import_module
from typing import NoReturn

from fracgm_ros.ros.missing import ros_required

USAGE = """\
usage: register_node [--ros-args -p NAME:=VALUE ... -r TOPIC:=OTHER ... --params-file FILE]

Registers point clouds and publishes the transform on /tf and ~/pose. For example:

  register_node --ros-args -p mode:=sequential -r source:=/lidar/points

docs/node.md lists the topics and parameters."""

AMCL_USAGE = """\
usage: fracgm_amcl [--ros-args --params-file nav2_params.yaml -p NAME:=VALUE ...]

Localises a robot in the place of Nav2's AMCL. It is the lifecycle node amcl, and waits for a
lifecycle manager unless it is started so:

  fracgm_amcl --ros-args -p autostart_node:=true

docs/nav2.md lists the topics, services and parameters."""


def main() -> NoReturn:
    """Run `register_node`."""
    _run("register_node", USAGE, "node", "RegistrationNode")


def amcl_main() -> NoReturn:
    """Run `fracgm_amcl`."""
    _run("fracgm_amcl", AMCL_USAGE, "amcl_node", "AmclNode")


def _run(executable: str, usage: str, module: str, kind: str) -> NoReturn:
    """Run a node until Ctrl-C. Exit with 2, and one line, if it cannot start."""
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(usage)
        _leave(0)
    _on_interrupt(lambda: _leave(0))  # Imports take a second, and leave nothing to clean up.
    try:
        with ros_required():
            from fracgm_ros.ros.spin import run_node

            make = getattr(import_module(f"fracgm_ros.ros.{module}"), kind)
        interrupts: list[bool] = []
        _on_interrupt(lambda: interrupts.append(True))
        run_node(make, until=lambda: bool(interrupts))
    except ValueError as error:
        print(f"{executable}: {error}", file=sys.stderr)
        _leave(2)
    _leave(0)


def _on_interrupt(action: Callable[[], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: action())


def _leave(code: int) -> NoReturn:
    """End the process now: an ordinary exit would wait for a running kernel or compilation."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)


if __name__ == "__main__":
    main()
