"""Compiles on a second core. Numba compiles under one lock, so that takes a second process."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fracgm_ros.compute.cache_folders import writable_folder
from fracgm_ros.compute.threads import thread_count

# Arguments: module, function, and the parent's import path. Standard input closes when the parent
# is gone, however it went.
_PROGRAM = """
import sys
sys.path[:] = sys.argv[3:]
import importlib, os, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
getattr(importlib.import_module(sys.argv[1]), sys.argv[2])()
"""


@contextmanager
def compiling_meanwhile(task: Callable[[], None], threads: int) -> Iterator[None]:
    """If the block compiles anything, run `task`, a module-level function, in a second process.

    That process only fills the cache, and ends with the block. Should it fail, or not get far
    enough, this one compiles those kernels itself.
    """
    starter = _Starter(task, threads)
    try:
        with ExitStack() as stack:
            with suppress(Exception):  # Without Numba's events, this process compiles everything.
                from numba.core import event

                event.Listener.register(_Starter)
                stack.enter_context(event.install_listener("numba:compile", starter))
            yield
    finally:
        if starter.process is not None:
            starter.process.kill()
            starter.process.communicate()


class _Starter:
    """A listener to Numba's events that starts the process at the first one."""

    def __init__(self, task: Callable[[], None], threads: int) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self._command = [sys.executable, "-c", _PROGRAM, task.__module__, task.__name__, *sys.path]
        self._wanted = thread_count(threads) > 1

    def notify(self, *_: Any) -> None:
        wanted, self._wanted = self._wanted, False
        # In a frozen or embedded Python, the executable is the application itself.
        if wanted and Path(sys.executable or "").name.startswith("python") and writable_folder():
            with suppress(OSError):
                self.process = subprocess.Popen(
                    self._command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
