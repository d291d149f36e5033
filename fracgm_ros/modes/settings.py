"""The node's parameters. No ROS here: offline commands read the same parameter files."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from fracgm_ros.settings import MAX_LENGTH, Settings, setting


@dataclass(frozen=True)
class NodeSettings(Settings):
    """`Settings`, and what the node listens to and publishes."""

    mode: str = setting(
        "pair",
        "Input: two cloud topics, one stream of scans, matched points, scans in a map, or for one.",
        choices=("pair", "sequential", "correspondences", "localize", "map"),
        fixed=True,
    )
    sync: str = setting(
        "approximate",
        "Which target a source meets: the one nearest in stamp, or the last one heard.",
        choices=("approximate", "latest"),
    )
    # Two free-running 10 Hz sensors are up to 0.05 s apart; 0.1 s would reach the next sweep.
    max_stamp_gap: float = setting(
        0.08, "Seconds that the stamps of an approximate pair may differ.", range=(0.0, 1e10)
    )
    qos: str = setting(
        "auto",
        "Reliability of the subscriptions; auto follows the publishers.",
        choices=("auto", "reliable", "best_effort"),
    )
    parent_frame: str = setting(
        "", "Frame of the pose; empty: the target's frame, odom_fracgm, target or map, by mode."
    )
    child_frame: str = setting(
        "", "Name of the moving frame on TF; empty: the root of the source's tree."
    )
    base_frame: str = setting(
        "", "Publish the pose of this frame, looked up on TF; empty: the source's frame."
    )
    publish_tf: bool = setting(True, "Publish the transform on /tf.")
    invert_tf: bool = setting(False, "On /tf, hang the parent frame below the child frame.")
    path_length: int = setting(1000, "Most poses kept in ~/path.", range=(1, 100_000))
    map: str = setting(
        "", "Cloud, folder or map.yaml to localise in (empty: the target topic), or to save to."
    )
    map_resolution: float = setting(
        0.0,
        "Metres between the cells or points of a map that is made; 0 chooses it, and 0.05 on map.",
        range=(0.0, MAX_LENGTH),
    )
    map_update_interval: float = setting(
        2.0, "Seconds between two grids on the topic map; 0 publishes none.", range=(0.0, 86_400.0)
    )
    prior_frame: str = setting(
        "", "Frame of the robot's own odometry on TF, such as odom, to use as a motion prior."
    )
    level_by_gravity: bool = setting(
        False, "Turn the odometry frame so that its z points up, by the IMU's accelerometer."
    )
    transform_tolerance: float = setting(
        0.5,
        "Seconds by which a correction, such as map to odom, is dated ahead.",
        range=(0.0, 60.0),
    )
    transform_timeout: float = setting(
        0.25, "Seconds that a cloud waits for the transforms at its stamp.", range=(0.0, 60.0)
    )
    extra_sources: str = setting(
        "", "Topics of more scanners to localise with, separated by commas.", fixed=True
    )
    initial_pose: str = setting(
        "", "Where the base starts in the map: x y yaw, or x y z roll pitch yaw.", fixed=True
    )
    pose_file: str = setting(
        "", "File that keeps the last pose in the map, to start there after a restart.", fixed=True
    )

    def __post_init__(self) -> None:
        for name in ("extra_sources", "initial_pose"):  # A YAML list is as natural as text.
            value = getattr(self, name)
            if isinstance(value, Iterable) and not isinstance(value, str):
                object.__setattr__(self, name, ", ".join(map(str, value)))
        super().__post_init__()
        self.start()

    def start(self) -> list[float]:
        """Return x, y, z, roll, pitch and yaw of `initial_pose`; nothing if it is empty."""
        try:
            numbers = [float(word) for word in _items(self.initial_pose)]
        except ValueError:
            numbers = [math.nan]
        if len(numbers) == 3:
            numbers[2:2] = 0.0, 0.0, 0.0
        if len(numbers) not in (0, 6) or not math.isfinite(sum(numbers)):
            raise ValueError(
                f"initial_pose must be x y yaw, or x y z roll pitch yaw, got {self.initial_pose!r}"
            )
        return numbers

    def extra_topics(self) -> list[str]:
        """Return the names in `extra_sources`."""
        return _items(self.extra_sources)


def _items(text: str) -> list[str]:
    """Return the words of a list, with or without commas, brackets and quotes."""
    return re.findall(r"""[^\s,()\[\]'"]+""", text)
