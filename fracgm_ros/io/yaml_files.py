"""YAML as ROS's C++ parsers take it, which is more than PyYAML does."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from fracgm_ros.errors import InputError
from fracgm_ros.io.files import decode, one_line

# Bytes. Parsing takes about 100 times a file's size in memory; a robot's parameters take 0.1 MB.
MAX_YAML_SIZE = 5_000_000


def yaml_text(path: Path) -> str:
    """Return a YAML file's text, with spaces for tabs and without OpenCV's %YAML:1.0 line."""
    with path.open("rb") as file:
        content = file.read(MAX_YAML_SIZE + 1)
    if len(content) > MAX_YAML_SIZE:
        raise InputError(f"is past the limit of {MAX_YAML_SIZE / 1e6:g} MB for a YAML file")
    return re.sub(r"(?m)^%YAML.*$", "", decode(content)).replace("\t", " ")


@contextmanager
def yaml_errors() -> Iterator[None]:
    """Turn the parser's errors into InputError."""
    try:
        yield
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"is not valid YAML: {one_line(error)}") from error
