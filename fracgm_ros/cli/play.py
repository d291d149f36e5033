"""``fracgm play``."""

from __future__ import annotations

import argparse
from pathlib import Path

from fracgm_ros.cli.parameters import add_bin_layout_flag
from fracgm_ros.cli.terminal import Exit, complain, number

SUMMARY = "Publish a recording, with /clock, to a running node. Needs ROS 2."
EXAMPLES = """\
example:
  ros2 run fracgm_ros register_node --ros-args -p mode:=sequential -p use_sim_time:=true &
  fracgm play drive --remap /points:=/source --rate 0.5
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a bag, or a folder of clouds")
    add("--rate", type=number(1e-3), default=1.0, help="speed; 1 is as recorded (the default)")
    add("--loop", action="store_true", help="start again at the end, until Ctrl-C")
    add("--topic", action="append", help="publish only this topic; may be repeated")
    add("--remap", action="append", type=_remapping, metavar="FROM:=TO", help="rename a topic")
    add_bin_layout_flag(parser)


def run(arguments: argparse.Namespace) -> Exit:
    """Publish the recording."""
    from fracgm_ros.io.recordings import DamagedError
    from fracgm_ros.ros.missing import ros_required

    with ros_required():
        from fracgm_ros.ros.player import play

    try:
        count = play(
            arguments.recording,
            rate=arguments.rate,
            loop=arguments.loop,
            topics=arguments.topic,
            remap=dict(arguments.remap or ()),
            bin_layout=arguments.bin_layout,
        )
    except DamagedError as error:
        complain(error)
        return Exit.PARTIAL
    print(f"Published {count} messages.")
    return Exit.OK


def _remapping(text: str) -> tuple[str, str]:
    old, _, new = text.partition(":=")
    if not old or not new:
        raise argparse.ArgumentTypeError(f"must look like /points:=/source, got {text!r}")
    return old, new
