import json

import numpy as np
import pytest

from fracgm_ros import read_cloud
from fracgm_ros.geometry import invert, pose_error, transform_points
from fracgm_ros.io.cloud_writers import write_cloud


@pytest.fixture
def pair(street_scans, tmp_path):
    source, target = street_scans[5], street_scans[0]
    write_cloud(tmp_path / "source.ply", source.points)
    write_cloud(tmp_path / "target.pcd", target.points)
    return tmp_path / "source.ply", tmp_path / "target.pcd", invert(target.pose) @ source.pose


def is_near(transform, truth):
    angle, distance = pose_error(np.array(transform, float), truth)
    return angle < 0.5 and distance < 0.1


def test_json_aligned_cloud_and_picture(fracgm, pair, tmp_path):
    source, target, truth = pair
    files = ("--output", tmp_path / "new" / "aligned.npy", "--plot", tmp_path / "a.png")
    result = fracgm("register", source, target, "--json", *files)
    answer = json.loads(result.out)
    assert (result.code, answer["accepted"]) == (0, True)
    assert is_near(answer["transform"], truth)
    assert (type(answer["iterations"]), type(answer["converged"])) == (int, bool)
    aligned = transform_points(np.array(answer["transform"]), read_cloud(source))
    np.testing.assert_allclose(read_cloud(files[1]), aligned)
    assert files[3].read_bytes().startswith(b"\x89PNG")


def test_text_gives_direction_matrix_and_verdict(fracgm, pair, tmp_path):
    source, target, truth = pair
    np.savetxt(tmp_path / "guess.txt", truth)
    lines = fracgm("register", source, target, "--initial", tmp_path / "guess.txt").out.splitlines()
    assert "p_target = T @ p_source" in lines[0]
    assert is_near([line.split() for line in lines[1:5]], truth)
    assert "iterations" in lines[-2] and lines[-2].endswith("converged")
    assert lines[-1].startswith("Accepted")


def test_rejection_is_exit_1_and_valid_json(fracgm, pair, tmp_path):
    (tmp_path / "few.xyz").write_text("1 2 3\n4 5 6\n")
    result = fracgm(
        "register", tmp_path / "few.xyz", pair[1], "--json", "--plot", tmp_path / "a.svg"
    )
    answer = json.loads(result.out, parse_constant=pytest.fail)
    assert (result.code, answer["accepted"]) == (1, False)


def test_correspondences_in_one_table_or_two(fracgm, pair, tmp_path):
    rng, truth = np.random.default_rng(0), pair[2]
    source = rng.uniform(-5, 5, (200, 3))
    source[0] = 0  # A cloud would drop this row, and shift all others.
    target = transform_points(truth, source) + rng.normal(0, 0.01, (200, 3))
    target[60:] = rng.uniform(-5, 5, (140, 3))
    for name, values in {"both": np.c_[source, target], "a": source, "b": target}.items():
        np.savetxt(tmp_path / f"{name}.txt", values)
    two = [tmp_path / "a.txt", tmp_path / "b.txt", "--correspondences"]
    for files in ([tmp_path / "both.txt"], two):
        result = fracgm("register", *files, "--noise-bound", 0.05, "--json")
        assert result.code == 0
        assert is_near(json.loads(result.out)["transform"], truth)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.ply target.pcd", "missing.ply: No such file"),
        (". target.pcd", "Is a directory"),
        ("source.ply", "without TARGET"),
        ("source.ply target.pcd --output target.pcd", "never overwritten"),
        ("source.ply target.pcd --output a.obj", "cannot write this format"),
        ("source.ply target.pcd --voxel-size -1", "voxel_size must be a number"),
        ("source.ply target.pcd --voxelsize 1", "did you mean '--voxel-size'"),
        ("source.ply target.pcd --correspondences", "as many in each"),
    ],
)
def test_bad_input_is_exit_2_and_one_line(arguments, cause, fracgm, pair, monkeypatch):
    monkeypatch.chdir(pair[0].parent)
    result = fracgm("register", *arguments.split(), "--json")
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert cause in result.err
