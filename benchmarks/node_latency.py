"""The node over DDS on 120,000-point scans: start-up, latency from publication to pose, memory.

The publisher runs on the same cores as the node. Needs ROS: run it after ``make venv``.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Iterator

import numpy as np
from geometry_msgs.msg import PoseStamped
from rclpy.time import Time

from benchmarks.datasets import DATA
from benchmarks.memory import peak_megabytes
from demo.node_process import private_ros
from demo.probe import QUEUE_DEPTH, Probe, cloud_message, running_node
from fracgm_ros import read_cloud
from fracgm_ros.geometry import Array
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import street

# Mode, and scans a second.
RUNS = (("sequential", 10), ("sequential", 50), ("pair", 10), ("pair", 50))
# Seconds between the stamps of two scans. At 50 Hz the drive is played five times too fast.
SCAN_PERIOD = 0.1
# Seconds to wait for the last pose.
DRAIN_TIME = 1.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15.0, help="of each run")
    parser.add_argument("--simulated", action="store_true", help="not KITTI's ten scans")
    arguments = parser.parse_args()
    scans = simulated_scans() if arguments.simulated else kitti_scans()
    print(f"{len(scans)} scans of about {len(scans[0])} points, driven forth and back")
    print("mode         Hz  ready s   sent  poses  dropped  p50 ms  p99 ms  max ms  peak MB")
    with private_ros():
        with running_node():
            pass  # Fills the kernel cache.
        for mode, rate in RUNS:
            started = time.time()
            with running_node(mode=mode) as probe:
                ready = ready_time(probe) - started
                count = round(rate * arguments.seconds)
                latencies, peak = stream(probe, scans, mode, rate, count)
                p50, p99, worst = 1e3 * np.percentile(latencies, [50, 99, 100])
                print(
                    f"{mode:10} {rate:4} {ready:8.2f} {count:6} {len(latencies):6} "
                    f"{probe.count('dropped'):8} {p50:7.1f} {p99:7.1f} {worst:7.1f} {peak:8.0f}"
                )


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


def stream(
    probe: Probe, scans: list[Array], mode: str, rate: int, count: int
) -> tuple[list[float], float]:
    """Publish `count` scans on time; return each pose's latency (s) and the node's peak MB."""
    sent: dict[int, float] = {}  # By stamp in nanoseconds.
    latencies: list[float] = []

    def on_pose(pose: PoseStamped) -> None:
        latencies.append(time.monotonic() - sent[Time.from_msg(pose.header.stamp).nanoseconds])

    probe.node.create_subscription(PoseStamped, "fracgm/pose", on_pose, QUEUE_DEPTH)
    probe.connect()
    clouds = [cloud_message(scan.astype(np.float32), 0.0, "lidar") for scan in scans]
    source = probe.publisher("source")
    target = probe.publisher("target") if mode == "pair" else None
    start = time.monotonic()
    steps = itertools.islice(itertools.pairwise(forth_and_back(len(scans))), count)
    for number, (previous, current) in enumerate(steps):
        spin_until(probe, start + number / rate)
        stamp = Time(nanoseconds=round(1e9 * SCAN_PERIOD * (number + 1)))
        clouds[previous].header.stamp = clouds[current].header.stamp = stamp.to_msg()
        sent[stamp.nanoseconds] = time.monotonic()
        if target:
            target.publish(clouds[previous])
        source.publish(clouds[current])
    spin_until(probe, time.monotonic() + DRAIN_TIME)
    return latencies, peak_megabytes(probe.process.child.pid)


def spin_until(probe: Probe, deadline: float) -> None:
    while (left := deadline - time.monotonic()) > 0:
        probe.spin(left)


if __name__ == "__main__":
    main()
