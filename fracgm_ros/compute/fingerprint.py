"""A digest of everything that Numba bakes into a kernel.

Numba's own cache looks only at the kernel's source file, so it serves stale machine code after a
helper or a constant has changed in another file. This follows the names that the kernel uses.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types


def fingerprint(kernel: Any) -> bytes:
    """Return a digest of a kernel's bytecode and options, and of the helpers and constants in it.

    It is the same in every process, wherever the package lies and whatever else its files hold.
    """
    return hashlib.sha256("\0".join(_describe(kernel, set())).encode()).digest()


def _describe(value: Any, seen: set[Any]) -> Iterator[str]:
    if isinstance(value, FunctionType):
        yield from _describe_function(value, seen)
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        yield from _describe((value.co_consts, value.co_names, value.co_varnames), seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, (set, frozenset)):
        yield repr(sorted(map(repr, value)))
    elif callable(value) and type(value).__module__.startswith("numba."):
        yield from _describe(_definition(value), seen)
    else:
        yield f"{type(value).__name__} {value!r}"


def _definition(compiled: Any) -> Any:
    """Return what a kernel, a helper or an intrinsic is made from.

    Raises AttributeError if Numba no longer tells: a digest without it would let stale code pass.
    """
    if isinstance(compiled, types.Type):  # Callable too, as a cast.
        return str(compiled)
    if hasattr(compiled, "py_func"):
        return compiled.py_func, *sorted(compiled.targetoptions.items())
    return compiled._defn


def _describe_function(function: FunctionType, seen: set[Any]) -> Iterator[str]:
    yield function.__qualname__
    if function in seen:
        return
    seen.add(function)
    closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _describe((function.__code__, function.__defaults__, closure), seen)
    names = list(dict.fromkeys(_names(function.__code__)))
    for value in _look_up(names, function.__globals__):
        yield from _describe(value, seen)
        if isinstance(value, ModuleType) and value.__name__.startswith("fracgm_ros."):
            yield from _describe(_look_up(names, vars(value)), seen)  # As in ``simd.ROW``.


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _look_up(names: list[str], namespace: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(namespace[name] for name in names if name in namespace)
