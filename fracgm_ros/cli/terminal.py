"""What the commands share: exit codes, error lines, the progress bar, and Ctrl-C."""

from __future__ import annotations

import argparse
import math
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NoReturn

from fracgm_ros.io.files import one_line
from fracgm_ros.settings import unknown_name_message

# Seconds between updates of the progress bar: in a terminal, and in a log.
TERMINAL_INTERVAL, LOG_INTERVAL = 0.2, 1.0


class Exit(IntEnum):
    """Exit codes. 2 is argparse's, and 130 the shell's for Ctrl-C."""

    OK = 0
    REJECTED = 1
    BAD_INPUT = 2
    PARTIAL = 3
    INTERRUPTED = 130


class Parser(argparse.ArgumentParser):
    """Keeps the layout of examples, takes no abbreviations, and errs in one line."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)
        # A list of numbers may begin with a minus too.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Answer a misspelt flag with the nearest one of the command that it was given to."""
        arguments, unknown = super().parse_known_args(args, namespace)
        if flags := [word.partition("=")[0] for word in unknown if word.startswith("--")]:
            self.error(unknown_name_message(flags[0], self._option_string_actions))
        return arguments, unknown

    def error(self, message: str) -> NoReturn:
        complain(f"{message} (see '{self.prog} --help')")
        self.exit(Exit.BAD_INPUT)


def number(low: float, high: float = math.inf, kind: type = float) -> Callable[[str], Any]:
    """Return an argparse type for a finite `kind` from `low` to `high`."""

    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high or value == math.inf:
            what = "a whole number" if kind is int else "a number"
            limits = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
            raise argparse.ArgumentTypeError(f"must be {what} {limits}, got {text!r}")
        return value

    return convert


def complain(message: object) -> None:
    """Print one line to standard error."""
    print(f"fracgm: {one_line(message)}", file=sys.stderr)


def progress_bar(total: int, items: Any = None, unit: str = "scan") -> Any:
    """Return a tqdm bar over `total` units, on standard error."""
    from tqdm import tqdm

    interval = TERMINAL_INTERVAL if sys.stderr.isatty() else LOG_INTERVAL
    return tqdm(items, total=total, unit=unit, mininterval=interval, dynamic_ncols=True)


@contextmanager
def polite_interruption() -> Iterator[threading.Event]:
    """Inside the block, Ctrl-C or SIGTERM only sets the event. A second one aborts."""
    asked = threading.Event()

    def ask(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()
        # Not print: the signal may have come in the middle of one.
        os.write(2, b"\nfracgm: stopping after this step; Ctrl-C again aborts\n")

    before = {kind: signal.signal(kind, ask) for kind in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)
