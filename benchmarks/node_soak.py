"""10,000 messages, one in ten malformed: the node must stay up, be right, and not grow.

Each message waits for the answer to the one before. Needs ROS: run it after ``make venv``.
"""

from __future__ import annotations

import argparse
import array
import sys
from collections.abc import Callable

import numpy as np
from sensor_msgs.msg import PointCloud2

from benchmarks.memory import peak_megabytes
from benchmarks.node_latency import SCAN_PERIOD, forth_and_back
from demo.node_process import private_ros
from demo.probe import Probe, cloud_message, running_node
from fracgm_ros.geometry import Array, invert, pose_error
from fracgm_ros.io.trajectories import pose_of
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import street

# The limits of a right step, in degrees and metres.
MAX_ANGLE, MAX_DISTANCE = 5.0, 0.3
# Memory may grow by this share after the first tenth of the messages.
MAX_GROWTH = 0.05

RNG = np.random.default_rng(0)
FAULTS: list[Callable[[PointCloud2], object]] = [
    lambda cloud: setattr(cloud, "width", 0),
    lambda cloud: setattr(cloud, "width", 2**32 - 1),
    lambda cloud: setattr(cloud, "point_step", 3),
    lambda cloud: setattr(cloud, "fields", cloud.fields[:2]),
    lambda cloud: setattr(cloud.fields[0], "datatype", 77),
    lambda cloud: setattr(cloud, "data", cloud.data[:1000]),
    lambda cloud: setattr(cloud, "data", array.array("B", b"\xff" * len(cloud.data))),  # NaN
    lambda cloud: setattr(cloud, "data", array.array("B", bytes(len(cloud.data)))),
    lambda cloud: setattr(cloud, "data", array.array("B", RNG.bytes(len(cloud.data)))),
    lambda cloud: setattr(cloud, "is_bigendian", True),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=10_000)
    parser.add_argument("--mode", choices=("sequential", "pair"), default="sequential")
    arguments = parser.parse_args()
    with private_ros(), running_node(mode=arguments.mode) as probe:
        poses, wrong, memory = soak(probe, arguments.mode, arguments.messages)
        internal_errors = probe.process.log.count("internal error")
    growth = max(memory) / memory[0] - 1
    print(f"{arguments.messages} messages, {arguments.messages // 10} malformed")
    print(f"{poses} poses, {wrong} wrong; {internal_errors} internal errors")
    print("MB after each tenth:", *(f"{mb:.1f}" for mb in memory), f"(growth {growth:.1%})")
    sys.exit(bool(wrong or internal_errors or growth >= MAX_GROWTH))


def soak(probe: Probe, mode: str, count: int) -> tuple[int, int, list[float]]:
    """Return the number of poses, of wrong ones, and the node's MB after each tenth."""
    scans = list(drive(street(100.0), 60, Lidar(32, 512)))
    poses, wrong, memory = 0, 0, []
    last, T_odom_last = scans[0], np.eye(4)  # The last scan that had a pose, and that pose.
    for number, index in zip(range(1, count + 1), forth_and_back(len(scans)), strict=False):
        scan, stamp, is_malformed = scans[index], SCAN_PERIOD * number, number % 10 == 0
        cloud = cloud_message(scan.points.astype(np.float32), stamp, "lidar")
        if is_malformed:
            FAULTS[number // 10 % len(FAULTS)](cloud)
        if mode == "pair":
            probe.send(target=cloud_message(last.points.astype(np.float32), stamp, "last"))
        pose = answer(probe, cloud)
        if pose is not None:
            step = pose if mode == "pair" else invert(T_odom_last) @ pose
            angle, distance = pose_error(step, invert(last.pose) @ scan.pose)
            poses += 1
            wrong += is_malformed or angle > MAX_ANGLE or distance > MAX_DISTANCE
            last, T_odom_last = scan, pose
        if number % (count // 10) == 0:
            memory.append(peak_megabytes(probe.process.child.pid, "VmRSS"))
    return poses, wrong, memory


def answer(probe: Probe, cloud: PointCloud2) -> Array | None:
    """Send a cloud; return its pose, or None once the node has counted it as a fault."""

    def faults() -> int:
        return sum(map(probe.count, ("refused", "rejected", "lost", "skipped")))

    before = faults()
    probe.send(source=cloud)
    probe.wait(lambda: probe.poses or faults() > before, "an answer")
    return pose_of(probe.poses.pop().pose) if probe.poses else None


if __name__ == "__main__":
    main()
