"""Trajectory files: stamps, if any, and a position with a quaternion, a 3x4 matrix or alone."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, as_transform
from fracgm_ros.io.files import decode, errors_about
from fracgm_ros.io.geodesy import east_north_up
from fracgm_ros.io.stamps import parse_stamped_table, read_seconds
from fracgm_ros.io.tables import parse_table
from fracgm_ros.io.trajectory_columns import find_columns

# A quaternion printed with three decimals is this near to length 1.
QUATERNION_TOLERANCE = 0.01


class Trajectory(NamedTuple):
    """(N,) `stamps` in seconds, or None for KITTI's format, and (N, 4, 4) `poses`.

    Unless it `has_orientation`, no pose is rotated. If it `is_geodetic`, its frame is east, north
    and up from the first fix.
    """

    stamps: Array | None
    poses: Array
    has_orientation: bool = True
    is_geodetic: bool = False


def read_trajectory(path: Path) -> tuple[Array | None, Array]:
    """Return a file's (N,) stamps in seconds (None for KITTI's format) and (N, 4, 4) poses."""
    found = read_poses_or_positions(path)
    if not found.has_orientation:
        raise InputError(
            f"{path}: has positions alone, as in 4 columns; a pose needs a unit quaternion or a "
            "matrix"
        )
    return found.stamps, found.poses


def read_poses_or_positions(path: Path) -> Trajectory:
    """Return the trajectory in a file. A position without a height has 0. Raises InputError."""
    with errors_about(path):
        table = parse_stamped_table(path.read_bytes(), min_columns=3)
        columns, lines = find_columns(table), np.array([line for line, _ in table.rows])
        numbers, stamps = table.numbers(columns.pose), None
        if columns.stamp:
            stamps = read_seconds(table, columns.stamp)
            # Motion capture writes NaN while it does not see the body, a receiver 0 without a fix.
            seen = np.isfinite(stamps) & np.isfinite(numbers).all(axis=1)
            seen &= numbers[:, :2].any(axis=1) | (not columns.is_geodetic)
            if not seen.any():
                raise InputError("holds no valid pose or position")
            stamps, numbers, lines = stamps[seen], numbers[seen], lines[seen]
        if len(columns.pose) > 7:
            poses = [_pose(row, f"line {line}") for row, line in zip(numbers, lines, strict=True)]
            counts_rows = stamps is None or (stamps[0] in (0, 1) and (np.diff(stamps) == 1).all())
            return Trajectory(None if counts_rows else stamps, np.array(poses))
        if numbers[:, 3:].any():
            wrong = np.abs(np.linalg.norm(numbers[:, 3:], axis=1) - 1) > QUATERNION_TOLERANCE
            if wrong.any():
                raise InputError(f"line {lines[wrong][0]}: qx qy qz qw is not a unit quaternion")
            return Trajectory(stamps, poses_from_rows(numbers))
        positions = np.column_stack([numbers, np.zeros(len(numbers))])[:, :3]
        positions = east_north_up(positions) if columns.is_geodetic else positions
        return Trajectory(stamps, unrotated(positions), False, columns.is_geodetic)


def unrotated(positions: Array) -> Array:
    """Return the (N, 4, 4) translations to (N, 3) positions."""
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, 3] = positions
    return poses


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
