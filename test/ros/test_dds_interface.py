"""Other programs are written against these topics. Add to them; never change or remove one."""

import pytest
import yaml

from demo.node_process import PROFILE
from demo.probe import running_node

CLOUD = "sensor_msgs/msg/PointCloud2"
OUTPUTS = {
    "/tf": "tf2_msgs/msg/TFMessage",
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
    "/fracgm/pose": "geometry_msgs/msg/PoseStamped",
    "/fracgm/pose_with_covariance": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "/fracgm/aligned": CLOUD,
    "/fracgm/matches": "visualization_msgs/msg/MarkerArray",
}
TRACK = {"/fracgm/odometry": "nav_msgs/msg/Odometry", "/fracgm/path": "nav_msgs/msg/Path"}
TRACK["/fracgm/imu_odometry"] = "nav_msgs/msg/Odometry"
TF = {"/tf": "tf2_msgs/msg/TFMessage", "/tf_static": "tf2_msgs/msg/TFMessage"}
SCANS = {"/source": CLOUD, "/imu": "sensor_msgs/msg/Imu", **TF}
HINT, MAP = {"/initialpose": "geometry_msgs/msg/PoseWithCovarianceStamped"}, {"/fracgm/map": CLOUD}
LOOPS = {"/fracgm/loops": "visualization_msgs/msg/MarkerArray"}
GRID = {"/map": "nav_msgs/msg/OccupancyGrid", "/map_metadata": "nav_msgs/msg/MapMetaData"}
TOPICS = {
    "pair": ({"/source": CLOUD, "/target": CLOUD, **TF}, OUTPUTS),
    "sequential": (SCANS, OUTPUTS | TRACK),
    "correspondences": ({"/correspondences": CLOUD, **TF}, OUTPUTS),
    "localize": ({**SCANS, **HINT, "/target": CLOUD}, OUTPUTS | TRACK | MAP),
    "map": (SCANS, OUTPUTS | TRACK | MAP | LOOPS | GRID),
}


def own(names_and_types):
    built_in = ("/rosout", "/parameter_events")
    return {name: types[0] for name, types in names_and_types if name not in built_in}


@pytest.mark.parametrize("mode", TOPICS)
def test_topics(ros, mode):
    with running_node(mode=mode) as probe:

        def topics():
            if ("fracgm", "/") not in probe.node.get_node_names_and_namespaces():
                return None
            return (
                own(probe.node.get_subscriber_names_and_types_by_node("fracgm", "/")),
                own(probe.node.get_publisher_names_and_types_by_node("fracgm", "/")),
            )

        probe.wait(lambda: topics() == TOPICS[mode], f"the topics {TOPICS[mode]}")


def test_rviz_shows_topics_that_exist():
    config = yaml.safe_load(PROFILE.with_name("fracgm.rviz").read_text())
    displays = config["Visualization Manager"]["Displays"]
    shown = {"/" + display["Topic"]["Value"] for display in displays if "Topic" in display}
    assert {"/fracgm/aligned", "/fracgm/matches"} <= shown <= {*TOPICS["map"][1], "/target"}
