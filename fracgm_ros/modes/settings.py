"""The node's parameters. No ROS here: offline commands read the same parameter files."""

from __future__ import annotations

from dataclasses import dataclass

from fracgm_ros.settings import Settings, setting


@dataclass(frozen=True)
class NodeSettings(Settings):
    """`Settings`, and what the node listens to and publishes."""

    mode: str = setting(
        "pair",
        "Input: two cloud topics, one stream of scans, or matched points.",
        choices=("pair", "sequential", "correspondences"),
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
        "", "Frame of the pose; empty: the target's frame, odom_fracgm or target, by mode."
    )
    child_frame: str = setting(
        "", "Name of the moving frame on TF; empty: base_frame, else the source's frame."
    )
    base_frame: str = setting(
        "", "Publish the pose of this frame, looked up through tf2; empty: the source's frame."
    )
    publish_tf: bool = setting(True, "Publish the transform on /tf.")
    invert_tf: bool = setting(False, "On /tf, hang the parent frame below the child frame.")
    path_length: int = setting(1000, "Most poses kept in ~/path.", range=(1, 100_000))
