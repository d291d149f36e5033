"""Every way to give the truth of one drive must make its exact estimates look exact."""

import numpy as np
import pytest
from bag_writing import START, cloud, odometry, pose_stamped, tf, write_ros1, write_ros2
from scipy.spatial.transform import Rotation

from fracgm_ros.errors import InputError
from fracgm_ros.evaluation.evaluate import Evaluation, compare
from fracgm_ros.evaluation.ground_truth import TruthReader
from fracgm_ros.evaluation.merged_map import MergedMap
from fracgm_ros.evaluation.scan_log import ScanLog, ScanResult
from fracgm_ros.evaluation.topics import Inputs
from fracgm_ros.geometry import invert, rigid
from fracgm_ros.io.recordings import open_recording
from fracgm_ros.io.trajectories import format_tum
from fracgm_ros.modes.settings import NodeSettings

SCAN_TIMES, TRUTH_TIMES = np.arange(10) / 10, np.arange(-0.033, 1, 0.07)
T_base_mast = rigid(Rotation.from_euler("z", 2).as_matrix(), [1, 0, 0.5])
T_mast_lidar = rigid(Rotation.from_euler("y", 0.3).as_matrix(), [0, 0.2, 1])
T_base_lidar = T_base_mast @ T_mast_lidar
SCANS = [("/points", cloud(time, np.ones((1, 3)))) for time in SCAN_TIMES]
EXTRINSICS = [
    ("/tf_static", tf(-START, T_base_mast, "/base_link", "mast")),
    ("/tf_static", tf(-START, T_mast_lidar, "mast", "lidar")),
]


def base(time):
    """``T_world_base``; interpolation gives it back exactly."""
    return rigid(Rotation.from_rotvec([0.1 * time, 0, time]).as_matrix(), [9 + 5 * time, time, 0])


def lidar(time):
    return base(time) @ T_base_lidar


def compared(path, name, frame="", mode="sequential"):
    origin = invert(lidar(0)) if mode == "sequential" else np.eye(4)
    log = ScanLog(mode, MergedMap(1), frame="lidar", target_frame="world" * (mode == "pair"))
    for number, time in enumerate(SCAN_TIMES):
        log.scans.append(ScanResult(number, "", START + time, pose=origin @ lidar(time)))
    with open_recording(path) as recording:
        scans = recording.topics["/points"]
        reader = TruthReader(str(name), frame, recording, scans)
        reader.topics.read(recording)
    evaluation = Evaluation(str(path), Inputs(mode, scans), NodeSettings(), log)
    compare(evaluation, reader.finish())
    return evaluation


def worst(evaluation):
    return evaluation.errors.ape[:, 0].max()


TOPICS = {
    "odometry": [("/truth", odometry(t, base(t))) for t in TRUTH_TIMES],
    "pose of the base": [("/truth", pose_stamped(t, base(t))) for t in TRUTH_TIMES],
    "pose of the sensor": [("/truth", pose_stamped(t, lidar(t))) for t in SCAN_TIMES],
    "tf": [("/truth", tf(t, base(t), "odom", "base_link")) for t in TRUTH_TIMES]
    + [("/tf_static", tf(0, np.eye(4), "world", "odom"))],
}


@pytest.mark.parametrize("kind", TOPICS)
@pytest.mark.parametrize(("write", "mode"), [(write_ros1, "pair"), (write_ros2, "sequential")])
def test_topics(kind, write, mode, tmp_path):
    bag = write(tmp_path / "bag", SCANS + TOPICS[kind] + EXTRINSICS)
    evaluation = compared(bag, "truth", mode=mode)
    assert worst(evaluation) < 1e-5
    assert any("names no frame" in note for note in evaluation.notes) == kind.startswith("pose")


def test_extrinsics_repeated_on_tf_hold_for_all_time(tmp_path):
    extrinsics = [("/tf", tf(t, T_base_lidar, "base_link", "lidar")) for t in (0.4, 0.5)]
    bag = write_ros1(tmp_path / "bag", SCANS + TOPICS["odometry"] + extrinsics)
    assert worst(compared(bag, "/truth")) < 1e-5


def test_missing_extrinsics_are_said(tmp_path):
    evaluation = compared(write_ros2(tmp_path / "bag", SCANS + TOPICS["odometry"]), "/truth")
    assert worst(evaluation) > 0.01
    assert "No transform joins 'base_link'" in evaluation.notes[0]


def test_a_named_frame_is_obeyed(tmp_path):
    bag = write_ros2(tmp_path / "bag", SCANS + TOPICS["pose of the base"] + EXTRINSICS)
    assert (
        worst(compared(bag, "/truth", "base_link")) < 1e-5 < worst(compared(bag, "/truth", "mast"))
    )


@pytest.mark.parametrize("shift", [0, 0.5, 100])
def test_tum_file_and_times_that_do_not_overlap(shift, tmp_path):
    poses = np.array([base(time) for time in TRUTH_TIMES])
    (tmp_path / "truth.tum").write_text(format_tum(START + shift + TRUTH_TIMES, poses))
    evaluation = compared(write_ros2(tmp_path / "bag", SCANS + EXTRINSICS), tmp_path / "truth.tum")
    if shift == 0:
        assert worst(evaluation) < 1e-5
    elif shift < 1:
        assert "overlap only 5 of 10" in evaluation.notes[-1]
    else:
        assert evaluation.errors is None
        assert "do not overlap" in evaluation.truth_fault


def test_kitti_poses_are_the_cameras(tmp_path):
    (tmp_path / "velodyne").mkdir()
    for number in range(10):
        np.ones(4, "f4").tofile(tmp_path / "velodyne" / f"{number:06}.bin")
    calibration = " ".join(map(str, T_base_lidar[:3].ravel()))
    (tmp_path / "calib.txt").write_text(f"P0: {'1 ' * 12}\nTr: {calibration}\n")
    np.savetxt(tmp_path / "poses.txt", [base(t)[:3].ravel() for t in np.arange(15) / 10])
    assert worst(compared(tmp_path, tmp_path / "poses.txt")) < 1e-9
    np.savetxt(tmp_path / "poses.txt", [base(0)[:3].ravel()] * 4)
    with pytest.raises(InputError, match="4 rows, but there are 10 scans"):
        compared(tmp_path, tmp_path / "poses.txt")


@pytest.mark.parametrize("name", ["/odom", "/points"])
def test_a_wrong_topic_lists_the_right_ones(name, tmp_path):
    with pytest.raises(InputError, match=r"topics with poses: /truth \(Odometry, 15 messages\)"):
        compared(write_ros2(tmp_path / "bag", SCANS + TOPICS["odometry"]), name)
