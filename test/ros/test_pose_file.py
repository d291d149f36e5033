import os

import numpy as np
import pytest
from planar_robot import planar

from fracgm_ros.ros.pose_file import PoseFile

POSE, OTHER = planar(1234.5, -2.0, 3.0), planar(1.0, 2.0, 0.5)


def save(path, pose):
    """Return the warnings."""
    warnings = []
    file = PoseFile(path, warnings.append)
    file.keep(100.0, pose)
    file.close()
    return warnings


def saved(path):
    return PoseFile(path, pytest.fail).pose


def test_a_pose_is_kept_and_a_standing_robot_writes_nothing(tmp_path):
    path = tmp_path / "new folder" / "pose.txt"
    assert saved(path) is None and not save(path, POSE)
    save(path, POSE @ planar(0.005, 0, 0.001))
    np.testing.assert_allclose(saved(path), POSE, atol=1e-8)


def test_the_new_pose_is_on_the_disk_before_it_replaces_the_old(tmp_path, monkeypatch):
    path, at_each_sync = tmp_path / "pose.txt", []
    save(path, POSE)
    monkeypatch.setattr(os, "fsync", lambda _: at_each_sync.append(saved(path)))
    save(path, OTHER)
    np.testing.assert_allclose([at_each_sync[0], saved(path)], [POSE, OTHER], atol=1e-8)


def test_a_file_cut_anywhere_gives_the_right_pose_or_none_and_is_written_again(tmp_path):
    path = tmp_path / "pose.txt"
    save(path, POSE)
    whole = path.read_bytes()
    for content in [whole[:length] for length in range(len(whole))] + [bytes(len(whole))]:
        path.write_bytes(content)
        pose = PoseFile(path, lambda _: None).pose
        assert pose is None or np.allclose(pose, POSE, atol=1e-3), content
        save(path, OTHER)
        np.testing.assert_allclose(saved(path), OTHER, atol=1e-8)


@pytest.mark.parametrize("text", ["image: map.pgm\n", "1 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 1\n"])
def test_another_file_is_not_overwritten(tmp_path, text):
    path = tmp_path / "precious"
    path.write_text(text)
    (warning,) = save(path, POSE)
    assert "precious" in warning and path.read_text() == text


def test_a_place_that_cannot_be_written_costs_a_warning(tmp_path):
    (tmp_path / "file").touch()
    assert "not saved" in save(tmp_path / "file" / "pose.txt", POSE)[-1]
