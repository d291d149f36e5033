"""A Numba release may change its private parts. Each case runs in a process of its own."""

import os
import subprocess
import sys

import pytest

from fracgm_ros.compute.fingerprint import fingerprint

# Numba is set up first, so that each change reaches this package alone.
PROGRAM = """
import sys
import numba, numba.core.compiler, numba.core.cpu, numba.core.dispatcher, numba.extending
numba.njit(lambda: 1)()
from numba.core.compiler import CompileResult
{change}
import numpy as np
from fracgm_ros.compute.bits import popcount
from fracgm_ros.compute.jit import helper, kernel
from fracgm_ros.compute.second_process import compiling_meanwhile

@helper
def twice(x):
    return 2 * x

def toy(word):
    return twice(popcount(word))

with compiling_meanwhile(print, threads=1):
    first, second = kernel(toy), kernel(toy)
    print(first(np.uint64(7)), second(np.uint64(7)), len(second.stats.cache_hits))
"""
HIDE = """
real_import = __import__
def hiding(name, names=None, *rest):
    if (names or {}).get("__name__", "").startswith("fracgm_ros") and name.startswith("numba.core"):
        raise ImportError(name)
    return real_import(name, names, *rest)
import builtins
builtins.__import__ = hiding
"""
CHANGES = {
    "every private module is gone": HIDE,
    "results are saved otherwise": "del CompileResult._reduce",
    "results are loaded otherwise": "CompileResult._rebuild = classmethod(lambda cls: None)",
}


def run(change, folder):
    environment = {**os.environ, "NUMBA_CACHE_DIR": folder, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", PROGRAM.format(change=change)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_unchanged_the_cache_serves(tmp_path):
    result = run("", tmp_path)
    assert (result.stdout, result.stderr) == ("6 6 1\n", "")


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_costs_the_cache_and_one_warning(name, tmp_path):
    result = run(CHANGES[name], tmp_path)
    assert result.stdout == "6 6 0\n", result.stderr
    [warning] = result.stderr.splitlines()
    assert "every start compiles" in warning


def test_a_helper_that_cannot_be_read_has_no_fingerprint():
    """Otherwise an edit to it would go unnoticed, and stale code would run."""
    opaque = type("Dispatcher", (), {"__module__": "numba.core", "__call__": print})()
    with pytest.raises(AttributeError):
        fingerprint(lambda: opaque())
