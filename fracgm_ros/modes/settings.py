"""The node's parameters. No ROS here: offline commands read the same parameter files."""

from __future__ import annotations

from dataclasses import dataclass

from fracgm_ros.settings import Settings, setting


@dataclass(frozen=True)
class NodeSettings(Settings):
    """`Settings`, and what the node listens to and publishes."""

    mode: str = setting(
        "pair",
        "Input: two cloud topics, one stream of scans, matched points, or scans in a map.",
        choices=("pair", "sequential", "correspondences", "localize"),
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
        "", "Cloud file, folder of tiles or Nav2 map.yaml to localise in; empty: the target topic."
    )
    prior_frame: str = setting(
        "", "Frame of the robot's own odometry on TF, such as odom, to use as a motion prior."
    )
    transform_tolerance: float = setting(
        0.5,
        "Seconds by which a correction, such as map to odom, is dated ahead.",
        range=(0.0, 60.0),
    )
