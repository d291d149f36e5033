"""Files are replaced together or not at all, and never over an input."""

import os
import signal
from pathlib import Path

import pytest

from fracgm_ros.errors import InputError
from fracgm_ros.io.outputs import ProtectedPaths, write_together

OLD, NEW = {"a": b"old", "b": b"old", "gone": b"old"}, {"a": b"new", "b": b"new", "added": b"new"}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def replace_all(folder, monkeypatch, owner, name, fault, at):
    """Replace OLD by NEW, with `fault` called before one call of a function."""
    for file, content in OLD.items():
        (folder / file).write_bytes(content)
    calls, original = [], getattr(owner, name)

    def faulty(*arguments):
        calls.append(arguments)
        if len(calls) == at + 1:
            fault()
        return original(*arguments)

    monkeypatch.setattr(owner, name, faulty)
    write_together({folder / "gone": None} | {folder / n: content for n, content in NEW.items()})


STEPS = [(os, "fsync", at) for at in range(3)] + [(Path, "replace", at) for at in range(6)]


@pytest.mark.parametrize(("owner", "name", "at"), STEPS)
def test_a_fault_at_any_step_leaves_the_old_files(tmp_path, monkeypatch, owner, name, at):
    def fill_disk():
        # What a kill at this moment would leave: one set of files, or a part of one.
        assert len({c for n, c in contents(tmp_path).items() if not n.startswith(".")}) <= 1
        raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        replace_all(tmp_path, monkeypatch, owner, name, fill_disk, at)
    assert contents(tmp_path) == OLD


@pytest.mark.parametrize(("owner", "name", "at"), STEPS)
def test_a_signal_at_any_step_waits_for_the_new_files(tmp_path, monkeypatch, owner, name, at):
    def interrupt():
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        replace_all(tmp_path, monkeypatch, owner, name, interrupt, at)
    signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == NEW


def test_an_input_is_known_by_any_name(tmp_path):
    scans, file = tmp_path / "scans", tmp_path / "map.pcd"
    scans.mkdir()
    file.touch()
    (tmp_path / "link.pcd").symlink_to(file)
    (tmp_path / "latest").symlink_to(scans)
    (scans / "away.pcd").symlink_to(tmp_path / "elsewhere.pcd")
    inputs = ProtectedPaths([tmp_path / "link.pcd", scans, None, tmp_path / "absent"])
    for name in "map.pcd", "scans/../link.pcd", "latest/new/map.pcd", "scans/away.pcd":
        with pytest.raises(InputError, match=r"input.*never"):
            inputs.check_output(tmp_path / name)
    inputs.check_output(tmp_path / "scans_2" / "map.pcd", overwrite=False)
