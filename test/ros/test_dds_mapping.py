import numpy as np
from dds_support import (
    T_BASE_LIDAR,
    ask,
    assert_near,
    call,
    listen_to_tf,
    looked_up,
    publish_extrinsics,
    publish_tf,
    set_parameters,
)
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from demo.probe import cloud_message, running_node
from fracgm_ros import read_cloud
from fracgm_ros.geometry import invert, rigid
from fracgm_ros.io.map_yaml import read_map_yaml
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
