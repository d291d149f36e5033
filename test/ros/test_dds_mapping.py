import numpy as np
from dds_support import (
    T_BASE_LIDAR,
    ask,
    assert_near,
    call,
    heard,
    listen_to_tf,
    looked_up,
    publish_extrinsics,
    publish_tf,
    set_parameters,
)
from nav_msgs.msg import MapMetaData, OccupancyGrid
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from demo.probe import cloud_message, running_node
from fracgm_ros import read_cloud
from fracgm_ros.geometry import invert, rigid
from fracgm_ros.io.map_yaml import read_map_yaml
from fracgm_ros.io.occupancy_grid import FREE, grid_of_message
from fracgm_ros.ros.qos import LATCHED
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import room


def test_the_node_maps_shows_and_saves(ros, tmp_path):
    scans = list(drive(room(), 60, Lidar(16, 240), speed=4.0))
    bases = [T_BASE_LIDAR @ invert(scans[0].pose) @ s.pose @ invert(T_BASE_LIDAR) for s in scans]
    with running_node("/site", mode="map", base_frame="base", map=str(tmp_path / "site")) as probe:
        clouds = probe.listen(PointCloud2, "fracgm/map")
        loops = probe.listen(MarkerArray, "fracgm/loops")
        listen_to_tf(probe)
        assert "no scan" in call(probe, Trigger, "save_map").message
        publish_extrinsics(probe, "base", "lidar")
        for index, (scan, base) in enumerate(zip(scans, bases, strict=True)):
            stamp, drift = 100 + scan.stamp, rigid(None, (0.02 * index, 0, 0))
            publish_tf(probe, stamp, drift @ base, "odom", "base")
            pose = ask(probe, source=cloud_message(scan.points.astype(np.float32), stamp, "lidar"))
        assert pose.header.frame_id == "map"
        assert_near(pose, bases[-1])
        assert_near(looked_up(probe, "map", "odom", stamp + 0.5), invert(drift))
        probe.wait(lambda: loops and loops[-1].markers[0].points, "a loop")
        assert probe.wait(lambda: clouds, "the map")[-1].width > 5000

        for _ in range(2):  # It replaces its own files.
            assert call(probe, Trigger, "save_map").success
        assert len(read_cloud(tmp_path / "site" / "map.pcd")) > 5000
        assert len(read_map_yaml(tmp_path / "site" / "map.yaml").occupied_points()) > 100
        (tmp_path / "other.pcd").write_text("another map")
        set_parameters(probe, map=str(tmp_path / "other.pcd"))
        refusal = call(probe, Trigger, "save_map")
        assert not refusal.success and "exists" in refusal.message
        assert (tmp_path / "other.pcd").read_text() == "another map"


def latched(probe, kind, topic):
    messages = []
    probe.node.create_subscription(kind, topic, lambda message: messages.append(message), LATCHED)
    return messages


def test_the_grid_grows_on_a_latched_topic_for_those_who_join_late(ros):
    scans = list(drive(room(), 30, Lidar(32, 240, (-30.0, 15.0)), speed=3.0))
    clouds = [cloud_message(s.points.astype(np.float32), 100 + s.stamp, "lidar") for s in scans]
    with running_node("/explorer", mode="map", map_update_interval=0.2) as probe:
        grids = latched(probe, OccupancyGrid, "map")
        ask(probe, source=clouds[0])
        first = heard(probe, grids, 100.0)
        assert first.header.frame_id == "map" and first.info.resolution == np.float32(0.05)
        for cloud in clouds[1:]:
            ask(probe, source=cloud)
        set_parameters(probe, map_resolution=0.1)
        probe.wait(lambda: grids[-1].info.resolution == np.float32(0.1), "a coarser grid")

        late, facts = (
            latched(probe, OccupancyGrid, "map"),
            latched(probe, MapMetaData, "map_metadata"),
        )
        probe.wait(lambda: late and facts, "the latched messages")
        assert facts[-1] == late[-1].info
        before, grid = grid_of_message(first), grid_of_message(late[-1])
        areas = [np.sum(each.cells == FREE) * each.resolution**2 for each in (before, grid)]
        assert areas[1] > max(areas[0], 50)
        corners = np.abs(grid.occupied_points()[:, :2] - (0, 2)).max(axis=0)
        np.testing.assert_allclose(corners, (7, 5), atol=0.2)

        assert call(probe, Trigger, "reset").success
        ask(probe, source=cloud_message(scans[0].points.astype(np.float32), 200.0, "lidar"))
        assert np.sum(grid_of_message(heard(probe, grids, 200.0)).cells == FREE) * 0.01 < areas[1]


def test_the_first_scan_waits_for_its_mounting(ros):
    points = Lidar(1, 360, (0.0, 0.0)).scan(room(), room().route(np.zeros(1))[0])
    with running_node("/late", mode="map", transform_timeout=30.0) as probe:
        probe.deliver(
            probe.publisher("source"), cloud_message(points.astype(np.float32), 5.0, "lidar")
        )
        mount = rigid([[0, -1, 0], [1, 0, 0], [0, 0, 1]], (0.3, 0, 0))
        publish_extrinsics(probe, "base", "lidar", mount)
        publish_tf(probe, 5.0, np.eye(4), "odom", "base")
        assert_near(heard(probe, probe.poses, 5.0), mount)
