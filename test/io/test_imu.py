"""IMU samples from folders and bags, and the simulated IMU."""

import numpy as np
import pytest
from bag_writing import START, header, write_ros1, write_ros2
from scipy.spatial.transform import Rotation

from fracgm_ros.cli.main import main
from fracgm_ros.geometry import invert
from fracgm_ros.io.recordings import open_recording
from fracgm_ros.io.recordings.messages import make_imu
from fracgm_ros.simulation.bag import sensor_on_base
from fracgm_ros.simulation.scenes import street

RATES, FORCE, NINE = "0.1,-0.2,0.3", "0.5,0.25,9.75", ",".join(["0.0"] * 9)
ROS_NAMES = [f"field.{n}.{a}" for n in ("angular_velocity", "linear_acceleration") for a in "xyz"]
TABLES = {
    "plain": ("stamp,wx,wy,wz,ax,ay,az", f"{{s}},{RATES},{FORCE}"),
    "EuRoC": (
        "#timestamp [ns],"
        + ",".join(
            f"{n}_RS_S_{a} [{u}]" for n, u in (("w", "rad s^-1"), ("a", "m s^-2")) for a in "xyz"
        ),
        f"{START}{{ns:09}},{RATES},{FORCE}",
    ),
    "a logger": (
        "Time (s),Accel X (g),Accel Y (g),Accel Z (g),"
        "Gyro X (deg/s),Gyro Y (deg/s),Gyro Z (deg/s),T1",
        f"{{s}},{FORCE},{RATES},21",
    ),
    "rostopic": (
        ",".join(["%time,field.header.stamp", *ROS_NAMES]),
        f"5,{START}{{ns:09}},{RATES},{FORCE}",
    ),
    "ros2 topic": ("", f"{START},{{ns}},imu,0,0,0,1,{NINE},{RATES},{NINE},{FORCE},{NINE}"),
    "no header": ("", f"{{s}},{RATES},{FORCE}"),
    "no header, force first": ("", f"{START},{{ns}},{FORCE},{RATES}"),
    "a gyro alone": ("t,gyro_x,gyro_y,gyro_z", f"{{s}},{RATES}"),
}


def write_folder(folder, table):
    for number in range(2):
        (folder / f"{'ab'[number]}.xyz").write_text("1 2 3\n")
    (folder / "times.txt").write_text(f"{START}.1\n{START}.3\n")
    (folder / "IMU.csv").write_text(table)


@pytest.mark.parametrize("name", TABLES)
def test_a_folders_samples_come_between_its_scans(name, tmp_path):
    (names, row), times = TABLES[name], [0.0, 0.2, 0.4]
    rows = [row.format(s=START + t, ns=round(t * 1e9)) for t in times]
    write_folder(tmp_path, "\n".join([names, *rows]))
    with open_recording(tmp_path) as recording:
        (topic,) = recording.imu_topics()
        stamps, rates, forces = zip(*recording.imu_samples(topic), strict=True)
        order = [record.topic for record in recording.records(recording.topics)]
    assert order == ["/imu", "/points", "/imu", "/points", "/imu"]
    np.testing.assert_allclose(np.array(stamps) - START, times, atol=1e-6)
    np.testing.assert_array_equal(rates, [(0.1, -0.2, 0.3)] * 3)
    np.testing.assert_array_equal(forces, [None if "alone" in name else (0.5, 0.25, 9.75)] * 3)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("t,ax,ay,az\n0,0,0,9.8", "needs columns named"),
        ("0,0,0,1,0,0,1", "which columns"),
        ("", "empty"),
    ],
)
def test_an_unreadable_table_costs_only_the_imu(table, cause, tmp_path):
    write_folder(tmp_path, table)
    with open_recording(tmp_path) as recording:
        assert [*recording.topics] == ["/points"] and cause in recording.folder.imu_fault


@pytest.mark.parametrize("write", [write_ros1, write_ros2])
def test_a_bags_imu_topics(write, tmp_path):
    rates, force = np.array([1.0, 2, 3]), np.array([0.0, 0, 1])
    messages = [("/livox/imu", make_imu(header(0.5, "livox"), rates, force))]
    messages += [("/gyro", make_imu(header(0.5, "base"), rates, None))]
    with open_recording(write(tmp_path / "bag", messages)) as recording:
        found = {t.name: [*recording.imu_samples(t)] for t in recording.imu_topics()}
    expected = {"/livox/imu": [(START + 0.5, rates, force)], "/gyro": [(START + 0.5, rates, None)]}
    np.testing.assert_equal({name: [*map(tuple, each)] for name, each in found.items()}, expected)


def test_the_simulated_imu_integrates_to_the_simulated_path(tmp_path):
    flags = "--scans=30 --beams=1 --columns=8 --imu --gyro-noise=0 --accelerometer-noise=0"
    assert main(["simulate", str(tmp_path / "bag"), *flags.split()]) == 0
    with open_recording(tmp_path / "bag") as recording:
        samples = recording.imu_samples(*recording.imu_topics())
        _, rates, forces = map(np.array, zip(*samples, strict=True))
    start, soon, end = street().route(8 * np.array([0, 1e-5, 3])) @ invert(sensor_on_base())
    rotation, position = Rotation.from_matrix(start[:3, :3]), start[:3, 3]
    velocity, step = (soon - start)[:3, 3] / 1e-5, 0.01
    for k in range(300):
        turned = rotation * Rotation.from_rotvec(step * (rates[k] + rates[k + 1]) / 2)
        acceleration = (rotation.apply(forces[k]) + turned.apply(forces[k + 1])) / 2 - (
            0,
            0,
            9.80665,
        )
        position = position + step * velocity + step**2 / 2 * acceleration
        rotation, velocity = turned, velocity + step * acceleration
    np.testing.assert_allclose(position, end[:3, 3], atol=0.002)
    np.testing.assert_allclose(rotation.as_matrix(), end[:3, :3], atol=1e-5)
