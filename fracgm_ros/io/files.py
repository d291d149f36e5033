"""What readers and writers share: errors that name the file, and text however it was saved."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fracgm_ros.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Bytes that are enough to recognise a format or an encoding.
HEAD_SIZE = 512


@contextmanager
def errors_about(path: Path) -> Iterator[None]:
    """Begin the message of every error inside the block with the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {one_line(error.strerror or error)}") from error


def one_line(message: object) -> str:
    """Return a library's message, or a user's text, without line breaks and control codes."""
    text = " ".join(str(message).split()) or type(message).__name__
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


def marked_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4]  # Two letters.
    for zeros, letters, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if len(head) >= 4 and head[zeros::2] == b"\0\0" and 0 not in head[letters::2]:
            return encoding
    return None


def decode(content: bytes) -> str:
    """Return a text file's content, with "\\n" for every kind of line end."""
    encoding = marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"is truncated or damaged: it is not valid {encoding}") from error
        # Numbers and parameter names are ASCII in every legacy code page.
        text = content.decode("cp1252", "replace")
    # Joined files have a mark in the middle; DOS ends a file with Ctrl-Z.
    text = re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")
    if "\0" in text:
        raise InputError("holds binary data, not text")
    if not text.strip():
        raise InputError("is empty")
    return text
