"""``fracgm warmup``."""

from __future__ import annotations

import argparse
import time

from fracgm_ros.cli.parameters import add_parameter_flags, settings_from
from fracgm_ros.cli.terminal import Exit

SUMMARY = "Compile the kernels now, so that the node starts at once."
EXAMPLES = """\
Run it on the robot's processor, as the node's user. A parameter file is checked too.

example:
  fracgm warmup --params-file robot.yaml
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_parameter_flags(parser)


def run(arguments: argparse.Namespace) -> Exit:
    """Compile, or load from the cache, every kernel."""
    settings, _ = settings_from(arguments)
    start = time.perf_counter()
    from fracgm_ros.modes.warmup import warm_up

    warm_up(settings.updated(mode="map"))  # That mode needs the most.
    print(f"The kernels are ready ({time.perf_counter() - start:.1f} s).")
    return Exit.OK
