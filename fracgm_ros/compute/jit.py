"""The two decorators that turn a Python function into machine code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from fracgm_ros.compute.cache import install_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets LLVM vectorise them. "nnan" and "ninf" stay off: kernels test for both.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    compiled = numba.njit(nogil=True, **_OPTIONS, **_known("no_cfunc_wrapper"))(function)
    install_cache(compiled)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. LLVM inlines it; it has no Python entry.

    It cannot make arrays, and so need not count references to those that it is given.
    """
    return _without_entry(function, _known("forceinline"))


def rare_helper(function: Function) -> Function:
    """Compile a helper that a hot loop seldom calls, and that would bloat it if inlined."""
    return _without_entry(function, {})


def _without_entry(function: Function, hints: dict[str, bool]) -> Function:
    hints |= _known("no_cfunc_wrapper", "no_cpython_wrapper") | dict.fromkeys(_known("_nrt"), False)
    return cast(Function, numba.njit(**_OPTIONS, **hints)(function))


def _known(*options: str) -> dict[str, bool]:
    """Turn on those of Numba's undocumented options that it still has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {option: True for option in options if hasattr(CPUTargetOptions, option)}
