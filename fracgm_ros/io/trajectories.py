"""Trajectory files: stamps, if any, and a position with a quaternion or a 3x4 matrix."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, as_transform
from fracgm_ros.io.files import decode, errors_about
from fracgm_ros.io.tables import parse_table
from fracgm_ros.io.trajectory_columns import find_columns

# A quaternion printed with three decimals is this near to length 1.
QUATERNION_TOLERANCE = 0.01
# Seconds: the year 5138. A larger stamp counts milliseconds, microseconds or nanoseconds.
MAX_STAMP = 1e11


def read_trajectory(path: Path) -> tuple[Array | None, Array]:
    """Return a file's (N,) stamps in seconds (None for KITTI's format) and (N, 4, 4) poses."""
    with errors_about(path):
        table = parse_table(path.read_bytes(), min_columns=3)
        columns, lines = find_columns(table), [line for line, _ in table.rows]
        values = table.numbers([*columns.stamp, *columns.pose])
        times, numbers = np.hsplit(values, [len(columns.stamp)])
        # Motion capture writes NaN while it does not see the body.
        seen = np.isfinite(values).all(axis=1) | (not columns.stamp)
        if len(columns.pose) == 7:
            wrong = seen & (
                np.abs(np.linalg.norm(numbers[:, 3:], axis=1) - 1) > QUATERNION_TOLERANCE
            )
            if wrong.any() or not seen.any():
                line = lines[int(np.argmax(wrong))]
                raise InputError(f"line {line}: qx qy qz qw is not a unit quaternion")
            poses = poses_from_rows(numbers[seen])
        else:
            rows = np.flatnonzero(seen) if seen.any() else [0]
            poses = np.array([_pose(numbers[row], f"line {lines[row]}") for row in rows])
        return _seconds(times[seen], len(columns.pose)) if columns.stamp else None, poses


def _seconds(times: Array, pose_columns: int) -> Array | None:
    """Return the stamps in one column, or in two; None if they only count a matrix's rows."""
    stamps: Array = times[:, 0]
    if times.shape[1] == 2:
        fractions = times[:, 1]
        if (times != np.round(times)).any() or not ((fractions >= 0) & (fractions < 1e9)).all():
            raise InputError(
                "is ambiguous: it has two columns before the pose, which are not whole seconds "
                "and nanoseconds; add a header such as 'id t x y z qx qy qz qw'"
            )
        if len(stamps) > 2 and (np.diff(stamps) == 1).all() and (np.diff(fractions) > 0).all():
            raise InputError("is ambiguous: its first column counts the rows; add a header")
        return stamps + 1e-9 * fractions
    if pose_columns > 7 and stamps[0] in (0, 1) and (np.diff(stamps) == 1).all():
        return None
    while np.median(stamps) > MAX_STAMP:
        stamps = stamps / 1000
    return stamps


def read_transform(path: Path) -> Array:
    """Return the 4x4 rigid transform in a file of 12 or 16 numbers."""
    with errors_about(path):
        table = parse_table(path.read_bytes(), min_columns=4)
        return _pose(table.numbers(table.numeric_columns).ravel(), "the matrix")


def read_kitti_calibration(path: Path) -> Array | None:
    """Return ``T_camera_lidar`` from KITTI's calib.txt, or None if it has no Tr line."""
    with errors_about(path):
        for line in decode(path.read_bytes()).split("\n"):
            name, *numbers = line.replace(":", " ", 1).split(None, 1) or [""]
            if name.lower().strip(",;") in ("tr", "tr_velo_to_cam", "tr_velo_cam") and numbers:
                table = parse_table(numbers[0].encode(), min_columns=12)
                return _pose(table.numbers(table.numeric_columns)[0], name)
    return None


def format_tum(stamps: Array, poses: Array) -> str:
    """Return the text of a TUM file: one line of stamp x y z qx qy qz qw for each pose."""
    return "".join(
        " ".join([format_stamp(stamp), *(f"{value:.9f}" for value in row)]) + "\n"
        for stamp, row in zip(stamps, rows_from_poses(poses), strict=True)
    )


def format_stamp(stamp: float) -> str:
    """Return seconds with the fewest digits that keep their value, to the nanosecond."""
    return np.format_float_positional(stamp, precision=9, trim="0")


def poses_from_rows(rows: Array) -> Array:
    """Return (N, 4, 4) poses from (N, 7) rows of x y z qx qy qz qw."""
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    if len(rows):
        poses[:, :3, :3] = Rotation.from_quat(rows[:, 3:]).as_matrix()
        poses[:, :3, 3] = rows[:, :3]
    return poses


def pose_of(message: Any) -> Array:
    """Return the 4x4 matrix of a Pose or a Transform. Raises ValueError for a zero quaternion."""
    is_pose = hasattr(message, "position")
    t, q = (
        (message.position, message.orientation)
        if is_pose
        else (message.translation, message.rotation)
    )
    matrix: Array = poses_from_rows(np.array([[t.x, t.y, t.z, q.x, q.y, q.z, q.w]]))[0]
    return matrix


def rows_from_poses(poses: Array) -> Array:
    """Return (N, 7) rows of x y z qx qy qz qw from (N, 4, 4) poses."""
    if not len(poses):
        return np.empty((0, 7))
    return np.column_stack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()])


def _pose(numbers: Array, name: str) -> Array:
    try:
        matrix = np.append(numbers, [0, 0, 0, 1]) if len(numbers) == 12 else numbers
        return as_transform(matrix.reshape(4, 4), name)
    except ValueError as error:
        raise InputError(f"{name} is not a rigid transform of 12 or 16 numbers") from error
