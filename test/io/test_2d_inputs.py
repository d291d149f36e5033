"""LaserScan messages and Nav2 maps."""

from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from PIL import Image

from fracgm_ros.errors import InputError
from fracgm_ros.io.laser_scan import read_laser_scan
from fracgm_ros.io.maps import read_map


def laser(ranges, **values):
    usual = {"angle_min": 0, "angle_increment": np.pi / 2, "time_increment": 0}
    return SimpleNamespace(ranges=ranges, range_min=0.1, range_max=10, **{**usual, **values})


def test_what_rep_117_calls_no_measurement_is_dropped():
    points, times = read_laser_scan(laser([np.nan, 2, np.inf, -np.inf, 0, 0.05, 11, 10, 3]))
    np.testing.assert_allclose(points[points.any(axis=1)], [(0, 2, 0), (3, 0, 0)], atol=1e-9)
    assert times is None


def test_a_scanner_may_turn_clockwise_and_time_its_beams():
    points, times = read_laser_scan(laser([1, 2], angle_increment=-np.pi / 2, time_increment=0.01))
    np.testing.assert_allclose(points, [(1, 0, 0), (0, -2, 0)], atol=1e-9)
    np.testing.assert_allclose(times, (0, 0.01))


@pytest.mark.parametrize(
    ("message", "cause"),
    [(laser([]), "empty"), (laser([0, 99]), "no finite"), (laser([1], angle_increment=0), "angle")],
)
def test_a_bad_scan_is_refused(message, cause):
    with pytest.raises(InputError, match=cause):
        read_laser_scan(message)


def nav2_map(folder, pixels, **values):
    Image.fromarray(np.array(pixels, np.uint8)).save(folder / "floor.pgm")
    keys = {"image": "floor.pgm", "resolution": 0.5, "origin": [10, 20, 0], "negate": 0}
    keys |= {"occupied_thresh": 0.65, "free_thresh": 0.25, **values}
    (folder / "map.yaml").write_text(yaml.safe_dump(keys))
    return folder / "map.yaml"


@pytest.mark.parametrize(
    ("pixels", "values", "expected"),
    [
        ([[254, 0], [205, 100]], {}, [(10.75, 20.75)]),
        ([[254, 0], [205, 100]], {"occupied_thresh": 0.5}, [(10.75, 20.25), (10.75, 20.75)]),
        ([[254, 0], [0, 100]], {"negate": 1}, [(10.25, 20.75)]),
        ([[255, 0], [100, 30]], {"mode": "raw"}, [(10.25, 20.25)]),
        ([[254, 254], [254, 0]], {"origin": [10, 20, np.pi / 2]}, [(9.75, 20.75)]),
    ],
)
def test_a_maps_obstacles_lie_where_nav2_puts_them(tmp_path, pixels, values, expected):
    np.testing.assert_allclose(read_map(nav2_map(tmp_path, pixels, **values))[:, :2], expected)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"image": "gone.pgm"}, "gone.pgm"),
        ({"image": "map.yaml"}, "no image"),
        ({"origin": [1, 2]}, "origin three"),
        ({"resolution": -1}, "resolution is -1"),
        ({"mode": "other"}, "mode must be"),
        ({"occupied_thresh": 1.0}, "empty"),
    ],
)
def test_a_bad_map_names_its_fault(tmp_path, values, cause):
    with pytest.raises(InputError, match=cause):
        read_map(nav2_map(tmp_path, [[0]], **values))
