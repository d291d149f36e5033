"""Sends two scans to a running node over DDS, and prints the transform that it hears on /tf."""

from __future__ import annotations

import sys

import numpy as np
from geometry_msgs.msg import TransformStamped

from demo.node_process import private_ros
from demo.probe import cloud_message, running_node
from fracgm_ros import read_cloud
from fracgm_ros.geometry import Array, invert, pose_error, rigid
from fracgm_ros.io.trajectories import pose_of
from fracgm_ros.simulation.lidar import Lidar
from fracgm_ros.simulation.scenes import street

# The limits of a right answer: degrees and metres.
MAX_ANGLE, MAX_DISTANCE = 1.0, 0.15


def main(files: list[str]) -> None:
    """Align two files, or two simulated scans. Exit with a message if that fails."""
    if len(files) not in (0, 2):
        sys.exit("demo: give both files or none: make demo SOURCE=a.ply TARGET=b.ply")
    source, target, truth = (*map(read_cloud, files), None) if files else simulated_scans()
    heard = ask_node(source, target)
    transform = pose_of(heard.transform)
    print(f"\nHeard on /tf: {heard.header.frame_id} <- {heard.child_frame_id} (T_target_source)")
    if truth is None:
        print(*rows(transform), sep="\n")
        return
    print(f"{'estimate':>43}{'truth':>49}")
    for estimated, true in zip(rows(transform), rows(truth), strict=True):
        print(f"{estimated}   |  {true}")
    angle, distance = pose_error(transform, truth)
    print(f"Error: {angle:.3f} degrees, {distance:.3f} m")
    if angle > MAX_ANGLE or distance > MAX_DISTANCE:
        sys.exit(f"demo: the answer is wrong by more than {MAX_ANGLE} degrees or {MAX_DISTANCE} m")


def simulated_scans() -> tuple[Array, Array, Array]:
    """Return two scans of a street, 6 m and a quarter turn apart, and their ``T_target_source``."""
    scene, lidar = street(100.0), Lidar()
    T_world_target, T_world_source = scene.route(np.array([40.0, 46.0]))
    T_world_source = T_world_source @ rigid([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    source, target = lidar.scan(scene, T_world_source, seed=1), lidar.scan(scene, T_world_target)
    return source, target, invert(T_world_target) @ T_world_source


def ask_node(source: Array, target: Array) -> TransformStamped:
    """Start the node, publish both clouds, and return its answer. Exit if it gives none."""
    print("Starting register_node; the first start compiles its kernels", flush=True)
    with private_ros(), running_node() as probe:
        print(f"Publishing {len(source)} points on /source and {len(target)} on /target")
        probe.send(
            source=cloud_message(source, 1.0, "source"), target=cloud_message(target, 1.0, "target")
        )
        verdict = probe.wait(lambda: probe.figure("verdict"), "a verdict")
        print(f"The node says: {probe.statuses['registration'][-1].message}")
        if verdict != "accepted":
            sys.exit("demo: no transform was published")
        print(f"It took {float(probe.figure('latency_ms')):.0f} ms")
        return probe.wait(lambda: probe.transforms, "the transform")[0]


def rows(transform: Array) -> list[str]:
    return [" ".join(f"{value:10.4f}" for value in row) for row in transform]


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except (ValueError, TimeoutError) as error:
        sys.exit(f"demo: {error}")
