"""YAML as ROS's C++ parsers take it, which is more than PyYAML does."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from fracgm_ros.errors import InputError
from fracgm_ros.io.files import decode, one_line

# Bytes. PyYAML parses about 0.5 MB a second; all parameters of a Nav2 robot take 0.02 MB.
MAX_YAML_SIZE = 1_000_000


def yaml_text(path: Path) -> str:
    """Return a YAML file's text, with spaces for tabs and without OpenCV's %YAML:1.0 line."""
    return re.sub(r"(?m)^%YAML.*$", "", read_yaml_file(path)).replace("\t", " ")


def read_yaml_file(path: Path) -> str:
    """Return a YAML file's text as it is, unless it is too large to parse."""
    with path.open("rb") as file:
        content = file.read(MAX_YAML_SIZE + 1)
    if len(content) > MAX_YAML_SIZE:
        raise InputError(
            f"is past the limit of {MAX_YAML_SIZE / 1e6:g} MB for a YAML file; keep only the part "
            "that is needed"
        )
    return decode(content)


@contextmanager
def yaml_errors() -> Iterator[None]:
    """Turn the parser's errors into InputError."""
    try:
        yield
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"is not valid YAML: {one_line(error)}") from error
