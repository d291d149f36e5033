"""A map at one moment, and the cloud, the grid and the files that are made of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array, transform_points
from fracgm_ros.io.cloud_writers import check_cloud_name, encode_cloud
from fracgm_ros.io.g2o import PoseGraph
from fracgm_ros.io.map_writer import encode_grid
from fracgm_ros.io.map_yaml import MAP_SUFFIXES
from fracgm_ros.io.occupancy_grid import OccupancyGrid
from fracgm_ros.mapping.cloud import VoxelCloud
from fracgm_ros.mapping.key_frames import DETAIL, KeyFrame
from fracgm_ros.mapping.moved import StaticPoints, without_motion
from fracgm_ros.mapping.occupancy import Occupancy


@dataclass(frozen=True, eq=False)
class FinishedMap:
    """Key frames with their loops closed.

    Attributes:
        key_poses: (K, 4, 4) of the `frames`, in the map.
        stamps, poses: (N,) and (N, 4, 4) of every accepted scan.
        loops: (L, 2) numbers of key frames.
        graph: of the key frames, in the first one's frame, without rejected loops.
        resolution: of the cloud and the grid; 0 chooses it.
    """

    frames: list[KeyFrame] = field(repr=False)
    key_poses: Array
    stamps: Array
    poses: Array
    loops: Array
    graph: PoseGraph
    resolution: float = 0.0

    def moved(self, T_new_map: Array) -> FinishedMap:
        """Return the same map in another frame."""
        return replace(self, key_poses=T_new_map @ self.key_poses, poses=T_new_map @ self.poses)

    @property
    def spacing(self) -> float:
        """The `resolution` in use."""
        usual = DETAIL * np.median([frame.voxel_size for frame in self.frames])
        return self.resolution or float(f"{usual:.1g}")

    @property
    def pieces(self) -> int:
        """The parts that neither an unbroken track nor a loop joins."""
        tracks = np.unique([frame.track for frame in self.frames], return_inverse=True)[1]
        count = int(tracks.max()) + 1
        links = sparse.csr_matrix((np.ones(len(self.loops)), tracks[self.loops].T), (count, count))
        return int(connected_components(links, directed=False)[0])

    def cloud(self) -> Array:
        """Return the (M, 3) points."""
        cloud = VoxelCloud(self.spacing)
        for each in self.static_points:
            cloud.add(transform_points(each.pose, each.points))
        is_level = self.frames[0].is_2d and np.allclose(self.key_poses[:, 2, :2], 0.0, atol=1e-6)
        return cloud.points(is_level)

    def sample(self, count: int) -> Array:
        """Return about `count` points at most, at once: what has moved is still among them."""
        stride = sum(len(frame.packed) for frame in self.frames) // count + 1
        parts = [
            transform_points(pose, frame.packed[::stride].astype(float) * frame.voxel_size)
            for frame, pose in zip(self.frames, self.key_poses, strict=True)
        ]
        return np.vstack(parts)

    @cached_property
    def grid(self) -> OccupancyGrid:
        """The cells, seen along the map's z axis."""
        radii = np.array([frame.radius for frame in self.frames])
        occupancy = Occupancy(self.key_poses[:, :2, 3], radii, self.spacing)
        for each in self.static_points:
            occupancy.add(each)
        return occupancy.grid()

    def files(self, path: Path) -> dict[Path, bytes]:
        """Return the cloud file, or the map.yaml and image, of this name. Raises InputError."""
        check_map_name(path)
        if path.suffix.lower() in MAP_SUFFIXES:
            return encode_grid(path, self.grid)
        return {path: encode_cloud(path, self.cloud())}

    @cached_property
    def static_points(self) -> list[StaticPoints]:
        """The key frames without what has moved."""
        return list(without_motion(self.frames, self.key_poses))


def check_map_name(path: Path) -> None:
    """Raise InputError unless a map can be written in the format that `path` names."""
    if path.suffix.lower() not in MAP_SUFFIXES:
        try:
            check_cloud_name(path)
        except InputError as error:
            raise InputError(f"{error}, or .yaml for Nav2") from None
