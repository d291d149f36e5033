"""The entry point. Commands import the pipeline only when they run, so that --help is instant."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from fracgm_ros import __version__
from fracgm_ros.cli import evaluate, play, register, simulate, warmup
from fracgm_ros.cli import map as map_command
from fracgm_ros.cli.terminal import Exit, Parser, complain

EXAMPLES = """\
examples:
  fracgm register scan.pcd map.pcd
  fracgm simulate drive
  fracgm evaluate drive --ground-truth /ground_truth --out results
  fracgm map drive --out site
"""


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands. Each sets ``run`` to its function."""
    parser = Parser(
        prog="fracgm",
        description="Robust point cloud registration with FPFH and FracGM.",
        epilog=EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"fracgm_ros {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (register, evaluate, map_command, play, simulate, warmup):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.SUMMARY, description=module.SUMMARY, epilog=module.EXAMPLES
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Bad input costs one line, never a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For names that the locale lacks.
    # Python would otherwise spend 0.4 s on collecting what Numba has loaded, only to exit.
    atexit.register(gc.freeze)
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if "run" not in arguments:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    try:
        code = int(arguments.run(arguments))
        sys.stdout.flush()
    except KeyboardInterrupt:
        complain("interrupted")
        return Exit.INTERRUPTED
    except BrokenPipeError:  # As in "fracgm ... | head"; Python would flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.INTERRUPTED
    except ImportError as error:  # rosdep has no package for some of the dependencies.
        complain(f"{error}; docs/install.md gives the command that installs it")
        return Exit.BAD_INPUT
    except (ValueError, OSError, MemoryError) as error:
        complain(error)
        return Exit.BAD_INPUT
    return code
