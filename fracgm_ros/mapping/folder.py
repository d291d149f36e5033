"""The folder that a whole map is saved as."""

from __future__ import annotations

from pathlib import Path

from fracgm_ros.io.g2o import encode_g2o
from fracgm_ros.io.trajectories import format_tum
from fracgm_ros.mapping.finished import FinishedMap
from fracgm_ros.mapping.picture import picture_of

CLOUD, GRID, PICTURE, GRAPH, TRAJECTORY = (
    "map.pcd",
    "map.yaml",
    "map.png",
    "graph.g2o",
    "trajectory.tum",
)
MAP_FILES = CLOUD, GRID, "map.pgm", PICTURE, GRAPH, TRAJECTORY


def folder_of(found: FinishedMap, folder: Path) -> dict[Path, bytes]:
    """Return the content of each of `MAP_FILES`. The trajectory is the sensor's."""
    return {
        folder / TRAJECTORY: format_tum(found.stamps, found.poses).encode(),
        folder / GRAPH: encode_g2o(found.graph),
        folder / PICTURE: picture_of(found),
        **found.files(folder / CLOUD),
        **found.files(folder / GRID),
    }
