import numpy as np
import pytest
from bag_writing import header

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import invert, pose_error
from fracgm_ros.modes import pair
from fracgm_ros.modes.frame_tree import FrameTree
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.modes.stamped_cloud import StampedCloud
from fracgm_ros.simulation.lidar import drive
from fracgm_ros.simulation.scenes import street


@pytest.fixture(scope="module")
def scans():
    return list(drive(street(60.0), 3))


def register(mode, source, target):
    mode.add("target", StampedCloud(header(0, "map"), target))
    return mode.add("source", StampedCloud(header(0, "lidar"), source)).run().registration


def assert_right(result, truth):
    angle, distance = pose_error(result.transform, truth)
    assert result.accepted and angle < 1 and distance < 0.15


def test_a_target_is_prepared_again_only_when_it_or_its_crop_changes(scans, monkeypatch):
    prepared = []
    monkeypatch.setattr(pair, "Scan", lambda *a, **k: prepared.append(1) or Scan(*a, **k))
    mode, source = pair.PairMode(NodeSettings(), FrameTree()), scans[2]
    others = {"c": 2, "publish_tf": False}
    for index, values in (0, {}), (0, others), (1, {}), (1, {"max_range": 70}):
        mode.settings, target = NodeSettings(**values), scans[index]
        result = register(mode, source.points, target.points.copy())
        assert_right(result, invert(target.pose) @ source.pose)
    assert len(prepared) == 4 + 3


def test_ranges_do_not_crop_a_map(scans):
    T_map_target = np.eye(4)
    T_map_target[:3, 3] = 500, 300, 0
    map_points = scans[0].points + T_map_target[:3, 3]
    settings = NodeSettings(sync="latest", max_range=60)
    result = register(pair.PairMode(settings, FrameTree()), scans[2].points, map_points)
    assert_right(result, T_map_target @ invert(scans[0].pose) @ scans[2].pose)
