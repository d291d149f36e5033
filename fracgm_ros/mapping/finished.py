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
from fracgm_ros.mapping.cloud import VoxelCloud
from fracgm_ros.mapping.grid.drawing import COARSEST, SMALLEST, DrawnGrid, GridDrawing
from fracgm_ros.mapping.grid.ground import Heights
from fracgm_ros.mapping.grid.scans import GridScan, placed
from fracgm_ros.mapping.key_frames import DETAIL, KeyFrame
from fracgm_ros.mapping.moved import StaticPoints, without_motion
from fracgm_ros.mapping.up import Up, find_up
from fracgm_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class FinishedMap:
    """Key frames with their loops closed.

    Attributes:
        key_poses: (K, 4, 4) of the `frames`, in the map.
        stamps, poses: (N,) and (N, 4, 4) of every accepted scan.
        loops: (L, 2) numbers of key frames.
        graph: of the key frames, in the first one's frame, without rejected loops.
        base_up, gravity_up: the unit vectors that the base's frame and the IMU give as up, if any.
        up: what has told that the map's z points up; "" if nothing has.
        resolution: of the cloud and the grid; 0 chooses it.
        heights: of the grid's obstacles.
    """

    frames: list[KeyFrame] = field(repr=False)
    key_poses: Array
    stamps: Array
    poses: Array
    loops: Array
    graph: PoseGraph
    grid_scans: list[GridScan] = field(repr=False)
    base_up: Array | None = None
    gravity_up: Array | None = None
    up: str = ""
    resolution: float = 0.0
    heights: Heights = field(default_factory=lambda: Heights.of(Settings()))

    def moved(self, T_new_map: Array) -> FinishedMap:
        """Return the same map in another frame."""
        base_up, gravity_up = (
            None if up is None else T_new_map[:3, :3] @ up for up in (self.base_up, self.gravity_up)
        )
        key_poses, poses = T_new_map @ self.key_poses, T_new_map @ self.poses
        return replace(
            self, key_poses=key_poses, poses=poses, base_up=base_up, gravity_up=gravity_up
        )

    def find_up(self) -> Up:
        """Return which way is up."""
        frames = [scan.thinned().frame for scan in self.grid_scans]
        poses = placed(self.grid_scans, self.key_poses)
        return find_up(frames, poses, self.base_up, self.gravity_up)

    def upright(
        self, settings: Settings, resolution: float = 0.0, up: Up | None = None
    ) -> FinishedMap:
        """Return the map to be saved: turned so that its z points `up`, which None finds."""
        turn, source = up or self.find_up()
        heights = Heights.of(settings)
        return replace(self.moved(turn), up=source, resolution=resolution, heights=heights)

    @property
    def spacing(self) -> float:
        """The cloud's `resolution`."""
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
    def drawn(self) -> DrawnGrid:
        """The cells, seen along the map's z axis."""
        drawing = GridDrawing(
            self.resolution or min(max(self.spacing, SMALLEST), COARSEST), self.heights
        )
        return drawing.draw(self.grid_scans, self.key_poses, self.up)

    @property
    def comments(self) -> list[str]:
        """What there is to know of the grid: how it was levelled, and what is wrong with it."""
        return [*filter(None, [self.up_comment, *self.drawn.warnings])]

    @property
    def up_comment(self) -> str:
        """What has told which way is up, in words; "" if nothing has."""
        return self.up and f"the map's z points up by {self.up}"

    def files(self, path: Path) -> dict[Path, bytes]:
        """Return the cloud file, or the map.yaml and image, of this name. Raises InputError."""
        check_map_name(path)
        if path.suffix.lower() in MAP_SUFFIXES:
            return encode_grid(path, self.drawn.grid, self.comments)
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
