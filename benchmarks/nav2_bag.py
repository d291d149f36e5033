"""A real robot's bag, localised in its Nav2 map by the live node. Draws the scans on the map.

The bag has no reference pose, so the figure is how near to the walls the scans come to lie. They
are placed by a tf2 listener's ``map -> odom -> scanner``. Needs ROS: run it after ``make venv``.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rclpy.time import Time
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import LaserScan
from tf2_ros import Buffer, TransformListener

from benchmarks.datasets import DATA
from demo.node_process import Process, private_ros
from demo.probe import Probe, running_node
from fracgm_ros.geometry import Array
from fracgm_ros.io.laser_scan import read_laser_scan
from fracgm_ros.io.maps import read_map

BAG, MAP = DATA / "planar" / "bag", DATA / "planar" / "maps" / "mac_1st_floor_final.yaml"
# Metres within which a point is on a wall: two of the map's cells.
ON_WALL = 0.1


def placed_scans(probe: Probe, rate: float) -> tuple[list[Array], int]:
    """Play the bag; return each scan that TF places, with its origin first, and how many came."""
    buffer, scans, placed, done = Buffer(), probe.listen(LaserScan, "/scan"), [], 0
    probe.listener = TransformListener(buffer, probe.node)
    probe.connect()
    command = [sys.executable, "-m", "fracgm_ros.cli", "play", str(BAG), f"--rate={rate}"]
    with Process(command) as player:
        while player.child.poll() is None:
            probe.spin(0.05)
            if len(scans) > done + 10:  # Late enough for all transforms to have come.
                scan, done = scans[done], done + 1
                frames = "map", scan.header.frame_id, Time.from_msg(scan.header.stamp)
                if buffer.can_transform(*frames):
                    found = buffer.lookup_transform(*frames).transform
                    t, q, points = found.translation, found.rotation, read_laser_scan(scan)[0]
                    points = np.vstack([np.zeros(3), points[points.any(axis=1)]])
                    turn = Rotation.from_quat([q.x, q.y, q.z, q.w])
                    placed.append(turn.apply(points)[:, :2] + (t.x, t.y))
    return placed, done


def draw(path: Path, walls: Array, placed: list[Array]) -> None:
    figure = Figure(figsize=(8, 6), layout="tight")
    axes, points = figure.subplots(), np.vstack([scan[1:] for scan in placed])
    axes.plot(*walls.T, "s", color="0.6", markersize=2, label="map")
    axes.plot(*points.T, ",", color="tab:red", alpha=0.5)
    axes.plot([], [], ".", color="tab:red", label="scans")
    axes.plot(*np.array([scan[0] for scan in placed]).T, label="track")
    (left, bottom), (right, top) = points.min(axis=0) - 1, points.max(axis=0) + 1
    axes.set(aspect="equal", xlim=(left, right), ylim=(bottom, top), xlabel="x (m)", ylabel="y (m)")
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--map", type=Path, default=MAP)
    parser.add_argument("--rate", type=float, default=1.0, help="of the replay")
    parser.add_argument("--picture", type=Path, default=Path("nav2_bag.png"))
    arguments = parser.parse_args()
    parameters = {"mode": "localize", "map": arguments.map, "prior_frame": "odom"}
    with private_ros(), running_node("/", "-r", "source:=/scan", **parameters) as probe:
        probe.wait(lambda: "the map has" in probe.process.log, "the map")
        placed, count = placed_scans(probe, arguments.rate)
        children = {t.child_frame_id for t in probe.transforms if t.header.frame_id == "map"}
    walls = read_map(arguments.map)[:, :2]
    distances = cKDTree(walls).query(np.vstack([scan[1:] for scan in placed]))[0]
    print(f"TF got map -> {', '.join(children)}, which placed {len(placed)} of {count} scans")
    print(f"{np.mean(distances < ON_WALL):.1%} of their points lie within {ON_WALL} m of a wall")
    draw(arguments.picture, walls, placed)


if __name__ == "__main__":
    main()
