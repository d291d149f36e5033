"""The files that an evaluation reads: to keep them from harm, and to tell when they change."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from fracgm_ros.errors import InputError
from fracgm_ros.io.maps import map_files
from fracgm_ros.io.recordings.recording import recording_files

# Bytes that are hashed at once.
BLOCK_SIZE = 1 << 20


def input_paths(recording: Path, map_name: str = "", truth: str | None = None) -> list[Path]:
    """Return the files and folders of a recording, a map and a ground truth.

    What cannot be read is left for its reader to report.
    """
    paths = [recording.parent if recording.name == "metadata.yaml" else recording]
    with suppress(OSError):
        paths += recording_files(paths[0])
    if map_name:
        try:
            paths += map_files(Path(map_name))
        except InputError:
            paths.append(Path(map_name).expanduser())
    if truth and Path(truth).is_file():
        paths += [Path(truth), Path(truth).with_name("calib.txt")]
    return list(dict.fromkeys(paths))


def content_digest(paths: Iterable[Path]) -> str:
    """Return a digest of the names and the bytes of those paths that are files."""
    files = [(path, path.stat()) for path in paths if path.is_file()]
    return _digest(tuple((path, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in files))


@lru_cache(maxsize=4)  # The runs of a sweep follow each other, and share their files.
def _digest(files: tuple[tuple[Path, int, int, int], ...]) -> str:
    digest = hashlib.sha256()
    for path, size, *_ in files:
        digest.update(os.fsencode(f"{path.name}\0{size}\0"))
        with suppress(OSError), path.open("rb") as file:
            while block := file.read(BLOCK_SIZE):
                digest.update(block)
    return digest.hexdigest()
