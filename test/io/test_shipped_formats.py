"""Files and messages as data sets and drivers ship them: read rightly, or refused."""

import numpy as np
import pytest
from bag_writing import START
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from fracgm_ros import read_cloud
from fracgm_ros.errors import InputError
from fracgm_ros.geometry import rigid
from fracgm_ros.io.livox import read_livox
from fracgm_ros.io.recordings import open_recording
from fracgm_ros.io.scans import read_scan
from fracgm_ros.io.trajectories import read_trajectory
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import street

POINTS = next(drive(street(10), 1, Lidar(16, 512))).points[:6720].astype("f4")
INTENSITY = np.random.default_rng(0).random((len(POINTS), 1), "f4")


def padded(columns, kind="f4"):
    return np.hstack([POINTS, *[INTENSITY] * (columns - 3)]).astype(kind)


def helipr():
    rows = np.zeros(len(POINTS), [("xyzi", "<f4", 4), ("t", "<u4"), ("rest", "<u2", 3)])
    rows["xyzi"], rows["t"] = padded(4), np.arange(len(POINTS)) * 1000
    return rows


OTHER_LAYOUTS = {
    "robotcar": np.ascontiguousarray(padded(4).T),
    "helipr": helipr(),
    "xyz": padded(3),
    "nuscenes": padded(5),
    "float32x6": padded(6),
    "float32x8": padded(8),
    "float64x3": padded(3, "f8"),
    "float64x4": padded(4, "f8"),
}


@pytest.mark.parametrize("layout", OTHER_LAYOUTS)
def test_a_bin_in_another_layout_is_refused_until_it_is_named(layout, tmp_path):
    OTHER_LAYOUTS[layout].tofile(tmp_path / "scan.bin")
    with pytest.raises(InputError, match="--bin-layout"):
        read_cloud(tmp_path / "scan.bin")
    np.testing.assert_array_equal(read_cloud(tmp_path / "scan.bin", bin_layout=layout), POINTS)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_kittis_layout_needs_no_name(is_shuffled, tmp_path):
    rows = np.random.default_rng(0).permutation(padded(4)) if is_shuffled else padded(4)
    rows.tofile(tmp_path / "scan.bin")
    np.testing.assert_array_equal(read_cloud(tmp_path / "scan.bin"), rows[:, :3])


TURN = Rotation.from_rotvec([0.1, 0.2, 0.3])
POSE = rigid(TURN.as_matrix(), (1, 2, 3))
SEVEN, TWELVE = (",".join(map(str, v)) for v in ([1, 2, 3, *TURN.as_quat()], POSE[:3].ravel()))
ROSTOPIC = "%time,field.header.seq,field.header.stamp,field.header.frame_id," + ",".join(
    [*(f"field.pose.position.{a}" for a in "xyz"), *(f"field.pose.orientation.{a}" for a in "xyzw")]
)
TRAJECTORIES = {
    "Newer College": ("#sec,nsec,x,y,z,qx,qy,qz,qw", f"{START},{{ns}},{SEVEN}"),
    "the same without a header": ("", f"{START},{{ns}},{SEVEN}"),
    "MulRan": ("", f"{START}{{ns:09}},{TWELVE}"),
    "ros2 topic echo, a pose": ("", f"{START},{{ns}},map,{SEVEN}"),
    "ros2 topic echo, odometry": ("", f"{START},{{ns}},odom,base_link,{SEVEN}" + ",0.0" * 78),
    "rostopic echo": (ROSTOPIC, f"{START + 7}{{ns:09}},4,{START}{{ns:09}},map,{SEVEN}"),
}


@pytest.mark.parametrize("kind", TRAJECTORIES)
def test_ground_truth_keeps_its_fractions_of_a_second(kind, tmp_path):
    (header, row), nanoseconds = TRAJECTORIES[kind], np.array([5_000_000, 250_000_000, 900_000_000])
    (tmp_path / "truth.csv").write_text(
        "\n".join([header, *(row.format(ns=n) for n in nanoseconds)])
    )
    stamps, poses = read_trajectory(tmp_path / "truth.csv")
    np.testing.assert_allclose(stamps - START, 1e-9 * nanoseconds, atol=1e-6)
    np.testing.assert_allclose(poses, [POSE] * 3, atol=1e-9)


def test_a_column_that_may_belong_to_the_stamp_is_not_ignored(tmp_path):
    (tmp_path / "truth.csv").write_text(f"sec,usec,x,y,z,qx,qy,qz,qw\n{START},5,{SEVEN}\n")
    assert read_trajectory(tmp_path / "truth.csv")[0].tolist() == [START + 5e-6]
    (tmp_path / "truth.csv").write_text(f"sec,frac,x,y,z,qx,qy,qz,qw\n{START},5,{SEVEN}\n")
    with pytest.raises(InputError, match="'frac' may be part of the stamp"):
        read_trajectory(tmp_path / "truth.csv")


POINT = "uint32 offset_time,float32 x,float32 y,float32 z,uint8 reflectivity,uint8 tag,uint8 line"
CUSTOM = "std_msgs/Header header,uint64 timebase,uint32 point_num,uint8 lidar_id,uint8[3] rsvd"


def livox_message(is_ros1, frame):
    """Return a CustomMsg as rosbags serialises it, its type's name, and the type store."""
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    package = "livox_ros_driver2/msg"
    for name, text in ("CustomPoint", POINT), ("CustomMsg", CUSTOM + ",CustomPoint[] points"):
        store.register(get_types_from_msg(text.replace(",", "\n"), f"{package}/{name}"))
    types, kind = store.types, f"{package}/CustomMsg"
    stamp = types["builtin_interfaces/msg/Time"](START, 5)
    header = types["std_msgs/msg/Header"](*[0] * is_ros1, stamp, frame)
    points = [
        types[f"{package}/CustomPoint"](10**6 * i, *p, 9, 0, 1) for i, p in enumerate(POINTS[:99])
    ]
    message = types[kind](header, 0, len(points), 0, np.zeros(3, np.uint8), points)
    serialize = store.serialize_ros1 if is_ros1 else store.serialize_cdr
    return bytes(serialize(message, kind)), kind, store


@pytest.mark.parametrize("frame", ["", "livox", "livox_frame"])
@pytest.mark.parametrize("is_ros1", [False, True])
def test_livox_messages_with_their_times(is_ros1, frame, tmp_path):
    (data, kind, store), path = livox_message(is_ros1, frame), tmp_path / "livox.bag"
    with rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, version=8) as bag:
        bag.write(bag.add_connection("/livox/lidar", kind, typestore=store), 1, data)
    with open_recording(path) as recording:
        (message,) = (record.decode() for record in recording.records(["/livox/lidar"]))
    points, times = read_scan(message)
    assert message.header.frame_id == frame
    np.testing.assert_array_equal(points, POINTS[:99])
    np.testing.assert_allclose(times, 1e-3 * np.arange(99))


@pytest.mark.parametrize("length", [0, 10, 40, -30])
def test_a_cut_livox_message_is_refused(length):
    with pytest.raises(InputError, match="no valid Livox"):
        read_livox(livox_message(False, "livox")[0][:length])
