"""Nav2 maps as editors, scripts and image programs save them, and maps past the limits."""

from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from fracgm_ros.errors import InputError
from fracgm_ros.io import map_yaml, point_counts
from fracgm_ros.io.maps import load_map, read_map
from fracgm_ros.io.occupancy_grid import grid_of_message

GREY = np.array([[0, 254, 205], [254, 100, 0]], np.uint8)
CELLS = [[0, -1, 100], [100, 0, -1]]  # The image's last row comes first.
YAML = (
    "image: map.png\nmode: trinary\nresolution: 0.5\norigin: [1.0, 2.0, 0.3]\nnegate: 0\n"
    "occupied_thresh: 0.65\nfree_thresh: 0.196\n"
)


def load(folder, text=YAML, image=None, name="map.yaml"):
    (image or Image.fromarray(GREY)).save(folder / "map.png")
    (folder / name).write_bytes(text.encode())
    return load_map(folder / name)[1]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("negate: 0", "negate: no"),
        ("negate: 0", "negate: OFF"),
        ("negate: 0", "negate: '0x0'"),
        ("trinary", "Scale"),
        (": ", ":\t"),
        ("0.5\n", "5e-1\t# metres\r\n"),
        ("image", "\ufeff%YAML:1.0\n---\nimage"),
        ("0.196\n", "0.196\n---\n"),
        ("0.196\n", "0.196\norigin: [0, 0, 0]\n"),
        ("[1.0, 2.0, 0.3]", "\n- 1\n- +2\n- .3"),
    ],
)
def test_each_spelling_gives_the_same_grid(tmp_path, old, new):
    grid = load(tmp_path, YAML.replace(old, new))
    assert (grid.cells.tolist(), grid.resolution, grid.origin) == (CELLS, 0.5, (1, 2, 0.3))


@pytest.mark.parametrize("word", ["1", "255", "-1", "True", "on", "y"])
def test_each_way_to_negate(tmp_path, word):
    text = YAML.replace("negate: 0", f"negate: {word}")
    assert load(tmp_path, text, Image.fromarray(255 - GREY)).cells.tolist() == CELLS


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGB", "RGBA", "16 bits"])
def test_each_kind_of_image_gives_the_same_cells(tmp_path, monkeypatch, mode):
    monkeypatch.setattr(map_yaml, "STRIP_PIXELS", 1)
    deep = mode == "16 bits"
    image = Image.fromarray(GREY * np.uint16(257)) if deep else Image.fromarray(GREY).convert(mode)
    assert load(tmp_path, image=image, name="site.map").cells.tolist() == CELLS


def test_a_transparent_pixel_is_unknown(tmp_path):
    image = Image.fromarray(np.array([[(0, 255), (0, 0), (254, 0)]], np.uint8))
    assert load(tmp_path, image=image).cells.tolist() == [[100, -1, -1]]


def test_a_message_gives_the_grid_of_its_file(tmp_path):
    origin = SimpleNamespace(
        position=SimpleNamespace(x=1, y=2, z=0),
        orientation=SimpleNamespace(x=0, y=0, z=np.sin(0.15), w=np.cos(0.15)),
    )
    info = SimpleNamespace(width=3, height=2, resolution=0.5, origin=origin)
    grid = grid_of_message(SimpleNamespace(info=info, data=[10, 50, 80, 100, 0, -1]))
    assert grid.cells.tolist() == CELLS
    np.testing.assert_allclose(grid.occupied_points(), load(tmp_path).occupied_points())


@pytest.mark.parametrize("side", [13_300, 40_000])
def test_too_large_an_image_is_refused_by_its_header(tmp_path, side):
    (tmp_path / "map.png").write_bytes(f"P5\n{side} {side}\n255\n".encode())
    (tmp_path / "map.yaml").write_text(YAML)
    with pytest.raises(InputError, match=r"map\.png.*past the limit"):
        read_map(tmp_path / "map.yaml")


@pytest.mark.parametrize("suffix", [".pcd", ".ply", ".npy", ".bin", ".xyz"])
def test_too_many_points_are_refused_before_any_is_read(tmp_path, monkeypatch, suffix):
    headers = {
        ".pcd": b"FIELDS x y z\nWIDTH 20\nHEIGHT 5\nDATA binary\n",
        ".ply": b"ply\nformat ascii 1.0\nelement vertex 100\nend_header\n",
    }
    file = tmp_path / f"tile{suffix}"
    file.write_bytes(headers.get(suffix, b"") + b"not a point ...\n" * 100)
    if suffix == ".npy":
        np.save(file, np.zeros((100, 3)))
    monkeypatch.setattr(point_counts, "MAX_POINTS", 99)
    for path in file, tmp_path:
        with pytest.raises(InputError, match="at least 100 points, past the limit of 99"):
            read_map(path)
