"""IMU samples, from sensor_msgs/Imu and from tables. Units and axes stay as they were recorded."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array
from fracgm_ros.io.files import errors_about
from fracgm_ros.io.pointcloud2 import stamp_seconds
from fracgm_ros.io.stamps import named_stamp, parse_stamped_table, read_seconds, unnamed_stamp
from fracgm_ros.io.tables import Table
from fracgm_ros.io.trajectory_columns import is_echo

IMU_TYPE = "sensor_msgs/msg/Imu"
# Column names as EuRoC, KITTI, "rostopic echo -p", data loggers and people write them.
_GYRO = "(imu)?(w|wrss|g|gyr|gyro|gyroscope|omega|rate|angvel|angular|.*angular(velocity|rate))"
_ACCELEROMETER = "(imu)?(a|arss|acc|accl|accel|accelerometer|linacc|linear|.*acceleration)"
_UNIT = "(rads|radps|degs|dps|ms2|mps2|mss|g)?"
_GYRO_NAMES, _ACCELEROMETER_NAMES = (
    [f"({sensor}{axis}|{axis}{sensor}){_UNIT}" for axis in "xyz"]
    for sensor in (_GYRO, _ACCELEROMETER)
)
# A row of "ros2 topic echo --csv": its cells, and where the rates and the accelerations begin.
_ECHO_WIDTH, _ECHO_GYRO, _ECHO_ACCELEROMETER = 40, 16, 28
# Gravity as accelerometers give it, in g and in m/s^2, and the share by which motion may change it.
GRAVITIES, GRAVITY_TOLERANCE = (1.0, 9.81), 0.25


class ImuSample(NamedTuple):
    """The arguments of ``add_imu``: seconds, and (3,) values. A gyro alone has no acceleration."""

    stamp: float
    angular_velocity: Array
    linear_acceleration: Array | None


def read_imu_message(message: Any) -> ImuSample:
    """Return the sample of a sensor_msgs/Imu. Rates that it marks as absent are NaN."""
    w, a = message.angular_velocity, message.linear_acceleration
    has_rates = message.angular_velocity_covariance[0] != -1
    has_acceleration = message.linear_acceleration_covariance[0] != -1 and any((a.x, a.y, a.z))
    return ImuSample(
        stamp_seconds(message),
        np.array([w.x, w.y, w.z], float) if has_rates else np.full(3, np.nan),
        np.array([a.x, a.y, a.z], float) if has_acceleration else None,
    )


def read_imu_table(path: Path) -> tuple[Array, Array, Array | None]:
    """Return (N,) seconds, (N, 3) rates, and (N, 3) accelerations or None. Raises InputError."""
    with errors_about(path):
        table = parse_stamped_table(path.read_bytes(), min_columns=4)
        stamp, columns = _find_columns(table)
        seconds, values = read_seconds(table, stamp), table.numbers(columns)
    is_stamped = np.isfinite(seconds)
    seconds, values = seconds[is_stamped], values[is_stamped]
    return seconds, values[:, :3], values[:, 3:] if len(columns) == 6 else None


def _find_columns(table: Table) -> tuple[list[int], list[int]]:
    """Return the columns of the stamp, and of the rates followed by any accelerations."""
    for names in [*_GYRO_NAMES, *_ACCELEROMETER_NAMES], _GYRO_NAMES:
        if found := named_stamp(table, names):
            return found
    if table.width == _ECHO_WIDTH and is_echo(table):
        return [0, 1], [first + k for first in (_ECHO_GYRO, _ECHO_ACCELEROMETER) for k in range(3)]
    expected = "stamp, wx, wy, wz and optionally ax, ay, az"
    columns = table.unnamed_columns(expected)
    if len(columns) not in (7, 8):
        raise InputError(f"has {len(columns)} columns and no header; name them {expected}")
    first, second = columns[-6:-3], columns[-3:]
    # Data sets use both orders. Only an accelerometer measures gravity all the time.
    is_first, is_second = (_measures_gravity(table.numbers(each)) for each in (first, second))
    if is_first == is_second:
        raise InputError(f"is ambiguous: which columns are the gyro's? Name them {expected}")
    return unnamed_stamp(table, columns[:-6]), second + first if is_first else first + second


def _measures_gravity(vectors: Array) -> bool:
    lengths = np.linalg.norm(vectors, axis=1)
    return any(np.mean(np.abs(lengths / g - 1) < GRAVITY_TOLERANCE) > 0.5 for g in GRAVITIES)
