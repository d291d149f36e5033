"""Writing that loses nothing: never over an input, and whole or not at all."""

from __future__ import annotations

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from fracgm_ros.errors import InputError
from fracgm_ros.io.files import errors_about


class ProtectedPaths:
    """A command's inputs: files under any of their names, and folders with all in them."""

    def __init__(self, inputs: Iterable[Path | None]) -> None:
        self._inputs = {key: path for path in inputs if path and (key := _identity(path))}

    def check_output(self, path: Path, overwrite: bool = True) -> None:
        """Raise InputError, before any work, if this file must not or cannot be written."""
        with errors_about(path):
            place = Path(os.path.realpath(path))
            # A link is replaced where it lies, so its own folder counts as well as its target's.
            folder = Path(os.path.realpath(path.parent))
            for each in (place, folder, *place.parents, *folder.parents):
                if found := self._inputs.get(_identity(each) or ()):
                    fault = (
                        "is an input, which is never overwritten"
                        if each == place
                        else f"lies in the input {found}, which is never written to"
                    )
                    raise InputError(f"{fault}; choose another name for the output")
            existing = next(each for each in (folder, *folder.parents) if each.exists())
            if not existing.is_dir() or not os.access(existing, os.W_OK):
                raise InputError(f"cannot be written: {existing} is not a writable folder")
            if path.is_dir():
                raise InputError("cannot be written: it is a folder")
            if path.exists() and not overwrite:
                raise InputError("exists; pass --overwrite, or choose another name")


def write_whole(path: Path, content: bytes) -> None:
    """Write a file all at once or not at all, so that a full disk costs no earlier result."""
    write_together({path: content})


def write_together(contents: Mapping[Path, bytes | None]) -> None:
    """Write all of these files, or leave all as they were. None removes a file.

    Name last the file that vouches for the others: it is never there without them. Raises
    InputError.
    """
    drafts = {
        path: None if content is None else _hidden(path, "new")
        for path, content in contents.items()
    }
    with _signals_deferred():
        try:
            for path, content in contents.items():
                if content is not None and (draft := drafts[path]):
                    with errors_about(path):
                        _write_draft(draft, content, path)
            replace_together(drafts)
        finally:
            for draft in filter(None, drafts.values()):
                with suppress(OSError):
                    draft.unlink()


def replace_together(drafts: Mapping[Path, Path | None]) -> None:
    """Give each path its finished draft, from the same file system, or leave all as they were.

    All old files step aside before the first new one comes. Even a process that is killed between
    two renames leaves no mix of both, and the old files remain as ``.NAME.*.old``.
    """
    moves = [(draft, path) for path, draft in drafts.items() if draft]
    is_one_step = len(drafts) == len(moves) == 1
    old = [] if is_one_step else [p for p in reversed([*drafts]) if p.is_file() or p.is_symlink()]
    aside = [(path, _hidden(path, "old")) for path in old]
    done: list[tuple[Path, Path]] = []
    with _signals_deferred():
        try:
            for source, destination in aside + moves:
                with errors_about(destination if destination in drafts else source):
                    source.replace(destination)
                done.append((source, destination))
        except BaseException:
            for source, destination in reversed(done):
                with suppress(OSError):
                    destination.replace(source)
            raise
        for _, hidden in aside:
            with suppress(OSError):
                hidden.unlink()


def _write_draft(draft: Path, content: bytes, path: Path) -> None:
    draft.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())  # Some file systems report a full disk only now.
    with suppress(OSError):
        shutil.copymode(path, draft)


def _hidden(path: Path, suffix: str) -> Path:
    """The name is cut, to stay within a file system's 255 bytes."""
    return path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:12]}.{suffix}")


def _identity(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Deliver the signals that end a process only after the block."""
    is_main = threading.current_thread() is threading.main_thread()
    kinds = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT) if is_main else ()
    received: list[int] = []
    before = {
        kind: signal.signal(kind, lambda number, _: received.append(number))
        for kind in kinds
        if signal.getsignal(kind) is not None  # A handler in C could not be put back.
    }
    try:
        yield
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)
        for number in received:
            signal.raise_signal(number)
