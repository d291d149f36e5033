"""The node over DDS: start-up, latency from publication to pose, and memory.

The publisher runs on the same cores as the node. Needs ROS: run it after ``make venv``.
"""

from __future__ import annotations

import argparse
import itertools
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import OccupancyGrid
from rclpy.time import Time
from sensor_msgs.msg import LaserScan
from tf2_msgs.msg import TFMessage

from benchmarks.datasets import DATA
from benchmarks.localization import STREETS, town_drive, town_map
from benchmarks.memory import peak_megabytes
from demo.node_process import private_ros
from demo.probe import QUEUE_DEPTH, Probe, cloud_message, running_node
from fracgm_ros import read_cloud
from fracgm_ros.geometry import Array
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import room, street


class Case(NamedTuple):
    """A mode, what it is sent, and the messages a second of those scans and on /tf.

    In mode map, the grid is published to a subscriber if it `has_grid`.
    """

    mode: str
    scans: str
    rate: int
    tf_rate: int = 0
    has_grid: bool = True


CASES = (
    Case("sequential", "lidar", 10),
    Case("sequential", "lidar", 10, tf_rate=500),
    Case("sequential", "lidar", 50),
    Case("pair", "lidar", 10),
    Case("sequential", "laser", 40),
    Case("localize", "town", 10),
    *(Case("map", "drive", 10, has_grid=has_grid) for has_grid in (False, True) * 4),
)
# Seconds between the stamps of two lidar scans. At 50 Hz the drive is played five times too fast.
SCAN_PERIOD = 0.1
# Seconds to wait for the last pose.
DRAIN_TIME = 1.0
LASER = Lidar(1, 1080, (0.0, 0.0), max_range=30.0, rate=40.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15.0, help="of each run")
    parser.add_argument("--simulated", action="store_true", help="not KITTI's ten scans")
    parser.add_argument("--only", choices={case.scans for case in CASES})
    arguments = parser.parse_args()
    print(
        "mode       scans  Hz /tf Hz  ready s  sent poses dropped  p50 ms  p99 ms  peak MB  grids"
    )
    with private_ros():
        with running_node():
            pass  # Fills the kernel cache.
        by_grid: dict[bool, list[float]] = {False: [], True: []}
        for case in CASES:
            if arguments.only in (None, case.scans):
                latencies = measure(case, round(case.rate * arguments.seconds), arguments.simulated)
                by_grid[case.has_grid] += latencies if case.mode == "map" else []
    if by_grid[True]:
        ratio = np.median(by_grid[True]) / np.median(by_grid[False])
        print(f"In mode map, the median with the grid is {ratio:.2f} times that without.")


def measure(case: Case, count: int, simulated: bool) -> list[float]:
    """Print one row, and return the latencies. In a map, the run begins once the robot is found."""
    messages, parameters = _messages(case.scans, count, simulated), {"mode": case.mode}
    parameters["map_update_interval"] = NodeSettings().map_update_interval * case.has_grid
    with ExitStack() as stack:
        if case.scans == "town":
            file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "town.npy")
            np.save(file, town_map(STREETS))
            parameters["map"] = str(file)
        started = time.time()
        probe = stack.enter_context(running_node(**parameters))
        ready = ready_time(probe) - started
        if case.scans == "town":
            probe.wait(lambda: "the map has" in probe.process.log, "the map")
            probe.send(source=messages[0])
            probe.wait(lambda: probe.poses, "the first fix")
        grids = probe.listen(OccupancyGrid, "map")
        latencies = stream(probe, messages, case, count)
        p50, p99 = 1e3 * np.percentile(latencies, [50, 99])
        print(
            f"{case.mode:10} {case.scans} {case.rate:3} {case.tf_rate:6} {ready:8.2f} {count:5} "
            f"{len(latencies):5} {probe.count('dropped'):7} {p50:7.1f} {p99:7.1f} "
            f"{peak_megabytes(probe.process.child.pid):8.0f} {len(grids):6}"
        )
    return latencies


def _messages(kind: str, count: int, simulated: bool) -> list[Any]:
    if kind == "laser":
        return [_laser_message(scan.points) for scan in drive(room(), count + 1, LASER)]
    if kind == "drive":
        scans = [scan.points for scan in drive(street(count), count + 1, Lidar())]
    elif kind == "town":
        scans = [scan.points for scan in town_drive(4, 190.0, count + 1)]
    else:
        scans = simulated_scans() if simulated else kitti_scans()
    return [cloud_message(scan.astype(np.float32), 0.0, "lidar") for scan in scans]


def _laser_message(points: Array) -> LaserScan:
    message = LaserScan(angle_min=-np.pi, angle_increment=2 * np.pi / LASER.columns)
    message.header.frame_id, message.ranges = "lidar", np.linalg.norm(points, axis=1).tolist()
    return message


def kitti_scans() -> list[Array]:
    files = sorted((DATA / "kitti_00").rglob("*.bin"))
    if not files:
        raise SystemExit(f"no KITTI scans in {DATA}: set FRACGM_DATA, or pass --simulated")
    return [read_cloud(file) for file in files]


def simulated_scans() -> list[Array]:
    return [scan.points for scan in drive(street(100.0), 50, Lidar(64, 2160))]


def forth_and_back(count: int) -> Iterator[int]:
    """Yield 0, 1, ... count - 1, ... 1, 0, 1, ... for ever."""
    return itertools.cycle([*range(count - 1), *range(count - 1, 0, -1)])


def ready_time(probe: Probe) -> float:
    """Return the time on the node's "ready" line, which reads "[INFO] [seconds] ..."."""
    line = next(line for line in probe.process.lines if "ready: " in line)
    return float(line.split()[1].strip("[]"))


def stream(probe: Probe, messages: list[Any], case: Case, count: int) -> list[float]:
    """Publish `count` scans on time; return each pose's latency in seconds."""
    sent: dict[int, float] = {}  # By stamp in nanoseconds.
    latencies: list[float] = []

    def on_pose(pose: PoseStamped) -> None:
        latencies.append(time.monotonic() - sent[Time.from_msg(pose.header.stamp).nanoseconds])

    probe.node.create_subscription(PoseStamped, "fracgm/pose", on_pose, QUEUE_DEPTH)
    probe.connect()
    source = probe.publisher("source", kind=type(messages[0]))
    target = probe.publisher("target") if case.mode == "pair" else None
    tf, joint = probe.publisher("/tf", kind=TFMessage), TransformStamped(child_frame_id="lidar")
    joint.header.frame_id, between = "base_link", case.tf_rate // case.rate
    period = 1 / LASER.rate if case.scans == "laser" else SCAN_PERIOD
    start = time.monotonic()
    steps = itertools.islice(itertools.pairwise(forth_and_back(len(messages))), count)
    for number, (previous, current) in enumerate(steps, 1):
        for moment in number + np.arange(1 - between, 1) / (between or 1):
            spin_until(probe, start + moment / case.rate)
            joint.header.stamp = Time(nanoseconds=round(1e9 * period * moment)).to_msg()
            tf.publish(TFMessage(transforms=[joint]))
        spin_until(probe, start + number / case.rate)
        stamp = Time(nanoseconds=round(1e9 * period * number))
        messages[previous].header.stamp = messages[current].header.stamp = stamp.to_msg()
        sent[stamp.nanoseconds] = time.monotonic()
        if target:
            target.publish(messages[previous])
        source.publish(messages[current])
    spin_until(probe, time.monotonic() + DRAIN_TIME)
    return latencies


def spin_until(probe: Probe, deadline: float) -> None:
    while (left := deadline - time.monotonic()) > 0:
        probe.spin(left)


if __name__ == "__main__":
    main()
