"""A truth of positions alone: exact estimates look exact, and no figure needs an orientation."""

import numpy as np
import pytest
from bag_writing import START, cloud, header, odometry, tf, write_ros2
from scipy.spatial.transform import Rotation

from fracgm_ros.evaluation.evaluate import Evaluation, compare
from fracgm_ros.evaluation.ground_truth import TruthReader
from fracgm_ros.evaluation.merged_map import MergedMap
from fracgm_ros.evaluation.scan_log import ScanLog, ScanResult
from fracgm_ros.evaluation.summary import SuccessLimits, summarize
from fracgm_ros.evaluation.topics import Inputs
from fracgm_ros.geometry import invert, rigid
from fracgm_ros.io.recordings import open_recording
from fracgm_ros.io.recordings.messages import make
from fracgm_ros.modes.settings import NodeSettings

TIMES = np.arange(20) / 10
T_lidar_antenna = rigid(None, (-1, 0.5, 0.3))
# Metres in a degree of latitude and of longitude on the equator of WGS 84.
NORTH, EAST = 110_574.276, 111_319.491


def lidar(time, bend=1):
    turn = Rotation.from_euler("z", 2 + bend * time / 2).as_matrix()
    return rigid(turn, turn @ (0, -20, 0) if bend else turn @ (9 * time, 0, 0))


def antenna(time):
    return (lidar(time) @ T_lidar_antenna)[:3, 3]


def degrees(time):
    east, north, up = antenna(time)
    return north / NORTH, 9 + east / EAST, up


def fix(time, status=2):
    values = degrees(time) if status >= 0 else (1.0, 1.0, 0.0)
    state = make("sensor_msgs/NavSatStatus", status, 1)
    return make("sensor_msgs/NavSatFix", header(time, "gnss"), state, *values, np.zeros(9), 0)


def without_quaternion(time):
    message = odometry(time, rigid(None, antenna(time)), "gnss")
    message.pose.pose.orientation.w = 0.0
    return message


def summary_of(folder, truth, mode="sequential", path=lidar):
    """`truth` is a topic's messages, or a file's text."""
    messages = [("/points", cloud(time, np.ones((1, 3)))) for time in TIMES]
    messages.append(("/tf_static", tf(0, T_lidar_antenna, "lidar", "gnss")))
    name = str(folder / "truth.csv") if isinstance(truth, str) else "/truth"
    if isinstance(truth, str):
        (folder / "truth.csv").write_text(truth)
    else:
        messages += [(name, message) for message in truth]
    log = ScanLog(mode, MergedMap(1), frame="lidar")
    for number, time in enumerate(TIMES):
        pose = invert(path(0)) @ path(time)
        log.scans.append(ScanResult(number, "", START + time, "accepted", pose=pose))
    with open_recording(write_ros2(folder / "bag", messages)) as recording:
        scans = recording.topics["/points"]
        reader = TruthReader(name, "", recording, scans)
        reader.topics.read(recording)
    evaluation = Evaluation("bag", Inputs(mode, scans), NodeSettings(), log)
    compare(evaluation, reader.finish())
    return summarize(evaluation, SuccessLimits(0.3, 5))


def table(names, values, rest=""):
    rows = (",".join(map(str, [START + time, *values(time)])) + rest for time in TIMES)
    return "\n".join([names, *rows])


TRUTHS = {
    "NavSatFix": [*map(fix, TIMES), fix(0.49, status=-1), fix(-1, status=-1)],
    "PointStamped": [
        make(
            "geometry_msgs/PointStamped",
            header(t, "site"),
            make("geometry_msgs/Point", *antenna(t)),
        )
        for t in TIMES
    ],
    "Odometry without a quaternion": [*map(without_quaternion, TIMES)],
    "four columns": table("", antenna),
    "two named": table("time,x,y", lambda t: antenna(t)[:2]),
    "UTM": table("time,easting,northing,height", lambda t: antenna(t) + np.array([5e5, 5e6, 0])),
    "eight columns": table("# t,x,y,z,sx,sy,sz,satellites", antenna, ",0.1,0.1,0.2,9"),
    "degrees": table("Timestamp,Latitude,Longitude,Altitude (m),quality", degrees, ",RTK"),
    "one quaternion": table("", antenna, ",0,0,0,1"),
    "a quaternion of zeros": table("", antenna, ",0,0,0,0"),
}


@pytest.mark.parametrize("mode", ["sequential", "localize"])
@pytest.mark.parametrize("name", TRUTHS)
def test_positions_give_an_ape_and_no_figure_of_orientation(name, mode, tmp_path):
    summary = summary_of(tmp_path, TRUTHS[name], mode)
    assert summary["compared"] == 20 and summary["ape"]["max"] < 1e-3
    assert summary["rpe"] is summary["ape_from_origin"] is summary["ape"]["rotation_deg"] is None
    assert summary["success_rate"] == (1 if mode == "localize" else None)
    assert any("positions only" in note for note in summary["notes"])


@pytest.mark.parametrize("is_heading", [True, False])
def test_on_a_straight_road_one_quaternion_may_be_the_heading(is_heading, tmp_path):
    quaternion = f",0,0,{np.sin(1)},{np.cos(1)}" if is_heading else ",0,0,0,1"
    truth = table("", lambda time: lidar(time, 0)[:3, 3], quaternion)
    summary = summary_of(tmp_path, truth, path=lambda time: lidar(time, 0))
    assert summary["truth_has_orientation"] == is_heading and summary["ape"]["max"] < 1e-6


def test_degrees_without_a_header_are_pointed_out(tmp_path):
    assert "If it is in degrees" in summary_of(tmp_path, table("", degrees))["notes"][-1]


def test_in_a_map_an_offset_of_all_poses_shows_in_the_unaligned_error(tmp_path):
    shift = rigid(None, (0.4, 0, 0)) @ invert(lidar(0))
    summary = summary_of(
        tmp_path, [odometry(t, shift @ lidar(t), "lidar") for t in TIMES], "localize"
    )
    assert summary["ape"]["max"] < 1e-6 and summary["ape_unaligned"]["rmse"] == pytest.approx(0.4)
    assert "moved onto the estimate" in summary["notes"][-1] and "0.400 m" in summary["notes"][-1]
