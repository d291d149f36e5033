import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest

from fracgm_ros.compute.second_process import compiling_meanwhile


def sign_in_and_stay():
    draft = Path(os.environ["HOME"], "draft")
    draft.write_text(str(os.getpid()))
    draft.rename(draft.with_name("pid"))
    time.sleep(120)


def compile_something():
    assert numba.njit(lambda: 1)() == 1


def test_it_starts_with_the_first_compilation_and_ends_with_the_block(machine):
    file, deadline = machine.home / "pid", time.monotonic() + 120
    with compiling_meanwhile(sign_in_and_stay, threads=2):
        compile_something()
        while not file.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        os.kill(int(file.read_text()), 0)
    with pytest.raises(ProcessLookupError):
        os.kill(int(file.read_text()), 0)


def test_it_does_not_start_on_a_warm_cache_or_with_one_thread(machine, monkeypatch):
    monkeypatch.setattr("subprocess.Popen", lambda *_, **__: pytest.fail("a process started"))
    with compiling_meanwhile(sign_in_and_stay, threads=2):
        pass
    with compiling_meanwhile(sign_in_and_stay, threads=1):
        compile_something()


LIBRARY_CALLS = """
import os, sys
STARTS = ("subprocess.Popen", "os.fork", "os.forkpty", "os.posix_spawn", "os.system", "os.exec")
import numba, scipy.spatial
sys.addaudithook(lambda event, _: event in STARTS and os._exit(3))

import fracgm_ros
from fracgm_ros.compute.cache import KernelCache
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import room

# Every load looks like a first start's compilation, without taking as long.
load = KernelCache.load_overload
def load_and_compile(*arguments):
    if not compiled:
        compiled.append(numba.njit(lambda: 1)())
    return load(*arguments)
KernelCache.load_overload = load_and_compile

compiled = [True]
a, b = (scan.points for scan in drive(room(), 2, Lidar(16, 360)))
compiled.clear()
fracgm_ros.register(a, b, threads=2)
fracgm_ros.register_correspondences(a[::50], a[::50], threads=2)
odometry = fracgm_ros.Odometry(threads=2)
odometry.add(a, 0.0), odometry.add(b, 0.1)
assert compiled
"""


def test_a_library_call_starts_no_process():
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.run([sys.executable, "-c", LIBRARY_CALLS], env=environment).returncode == 0
