"""The kernels' cache on disk, in place of Numba's.

Numba's fails where no folder is writable, crashes on a damaged file, and keeps an index on which
two processes can race. Here each kernel is one file, with no index:

    name    = kernel, and a digest of its argument types, the processor and the libraries' versions
    content = sha256(fingerprint + code) + code

so one comparison finds both a stale and a damaged file, and compiling again replaces it.

This rests on private parts of Numba. Where a release has changed them, kernels are compiled at
every start, with one warning.
"""

from __future__ import annotations

import hashlib
import logging
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import llvmlite
import numba
import numpy as np

from fracgm_ros.compute.cache_folders import read_copies, write
from fracgm_ros.compute.fingerprint import fingerprint

_SEAL_BYTES = hashlib.sha256().digest_size
_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__


def install_cache(kernel: Any) -> None:
    """Make a Numba dispatcher use a `KernelCache`."""
    with _optional():
        kernel._cache = KernelCache(kernel, kernel._cache)


class KernelCache:
    """The cache of one kernel. It stands in front of `null_cache`, Numba's that keeps nothing."""

    def __init__(self, kernel: Any, null_cache: Any) -> None:
        self._kernel, self._null_cache = kernel, null_cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._null_cache, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        """Return the compiled kernel, or None if no folder has a sound and current copy."""
        with _optional():
            return self._load(*arguments, **keywords)
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        """Keep the compiled kernel, unless it holds addresses that only this process has."""
        with _optional():
            self._save(*arguments, **keywords)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        for content in read_copies(self._file_name(signature)):
            seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
            if seal == self._seal(code):
                # Only the allocator: ``context.refresh()`` takes 0.4 s to set up the compiler.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if not compiled.library.has_dynamic_globals:
            code = dumps(compiled._reduce())
            write(self._file_name(signature), self._seal(code) + code)

    @cached_property
    def _fingerprint(self) -> bytes:
        # Not at import: a kernel may use helpers that are defined below it.
        return fingerprint(self._kernel)

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + code).digest()

    def _file_name(self, signature: Any) -> str:
        processor = self._kernel.targetctx.codegen().magic_tuple()
        variant = repr((signature, processor, _VERSIONS, numba.config.BOUNDSCHECK))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return f"{self._kernel.__module__}.{self._kernel.__name__}-{digest}.nbc"


@contextmanager
def _optional() -> Iterator[None]:
    """Turn any failure of Numba's private parts inside the block into one warning."""
    try:
        yield
    except Exception:
        logging.getLogger(__name__).debug("the kernel cache failed", exc_info=True)
        _warn_once()


@cache
def _warn_once() -> None:
    logging.getLogger(__name__).warning(
        "fracgm_ros: warning: the kernel cache does not work with Numba %s, so every start "
        "compiles; install an earlier Numba",
        numba.__version__,
    )
