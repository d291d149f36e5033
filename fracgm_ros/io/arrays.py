"""Clouds stored as plain arrays: NumPy's .npy, and LAS or LAZ."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fracgm_ros.errors import InputError, MissingDependencyError
from fracgm_ros.geometry import Array
from fracgm_ros.io import records
from fracgm_ros.io.files import one_line

# Columns. An array that is wider, and has few rows, holds one point per column.
MAX_NPY_WIDTH = 16
# Points read at once, so that memory follows the data and not the header's claim.
LAS_CHUNK = 1_000_000


def load_npy(path: Path) -> Array:
    """Return the array of a .npy file; never unpickles, nor allocates what the header claims."""
    try:
        array: Array = np.lib.format.open_memmap(path, mode="r")
    except OSError:
        raise
    except Exception as error:  # The header is Python source; its parser raises many kinds.
        raise InputError(f"is truncated or no array of numbers: {one_line(error)}") from error
    return array


def read_npy(path: Path) -> Array:
    """Return the points of an (N, 3+) or (H, W, 3+) array, or of one with fields x, y and z."""
    array = load_npy(path)
    if names := array.dtype.names:
        axes = [names[position] for position in records.xyz_positions(names)]
        if all(array.dtype[axis].kind in "fiu" for axis in axes):
            return records.binary_points(array.reshape(-1), axes)
    if array.dtype.kind not in "fiu":
        raise InputError(f"must hold real numbers, but has dtype {array.dtype}")
    if array.ndim not in (2, 3) or not 3 <= array.shape[-1] <= MAX_NPY_WIDTH:
        raise InputError(f"must have one row of x, y, z per point, but has shape {array.shape}")
    with np.errstate(invalid="ignore"):
        return np.array(array[..., :3], np.float64, order="C").reshape(-1, 3)


def npy_fields(path: Path) -> dict[str, Array]:
    """Return the named fields of a .npy that `read_npy` takes, or its columns after the third."""
    array = load_npy(path)
    if names := array.dtype.names:
        return {n: array[n].ravel() for n in names if array.dtype[n].kind in "fiu"}
    columns = array.reshape(-1, array.shape[-1]).T[3:]
    return {f"column_{number}": values for number, values in enumerate(columns, 4)}


def las_fields(path: Path) -> dict[str, Array]:
    """Return those fields of a file that `read_las` takes which are not all zero."""
    import laspy

    cloud = laspy.read(path)
    found = {name: np.array(cloud[name]) for name in cloud.point_format.dimension_names}
    colours = {name: found.pop(name) for name in ("red", "green", "blue") if name in found}
    found = {name: values for name, values in found.items() if values.ndim == 1 and values.any()}
    if brightest := max((values.max(initial=0) for values in colours.values()), default=0):
        shift = 8 * int(brightest > 255)  # Other formats have eight bits, as have some LAS files.
        found.update({name: (values >> shift).astype(np.uint8) for name, values in colours.items()})
    return found


def read_las(path: Path) -> Array:
    """Return the (N, 3) points of a LAS or LAZ file, with its scale and offset applied."""
    missing = f"{path}: reading LAS and LAZ needs laspy and lazrs: pip install 'laspy[lazrs]'"
    try:
        import laspy
    except ImportError as error:
        raise MissingDependencyError(missing) from error
    try:
        with laspy.open(path, read_evlrs=False) as reader:
            header = reader.header
            if not header.are_points_compressed:
                size = max(0, path.stat().st_size - header.offset_to_point_data)
                room = size // header.point_format.size
                records.check_count(header.point_count, min(header.point_count, room))
            elif not laspy.LazBackend.detect_available():
                raise MissingDependencyError(missing)
            chunks = [np.column_stack([c.x, c.y, c.z]) for c in reader.chunk_iterator(LAS_CHUNK)]
    except (InputError, MissingDependencyError, OSError):
        raise
    except Exception as error:  # laspy and its back ends share no base class.
        raise InputError(f"is truncated or not a LAS file: {one_line(error)}") from error
    points = np.concatenate([np.empty((0, 3)), *chunks])
    records.check_count(header.point_count, len(points))
    return points
