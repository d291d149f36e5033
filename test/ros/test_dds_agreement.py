"""The node and ``fracgm evaluate`` give the same verdicts and poses for the same messages."""

import bag_writing
import numpy as np
import pytest
from dds_support import MOTION, T_BASE_LIDAR, matrix, publish_edges, scans, with_stamp
from geometry_msgs.msg import TransformStamped
from rclpy.time import Time

from demo.probe import cloud_message, running_node
from fracgm_ros.evaluation.evaluate import EvaluationOptions, evaluate_recording
from fracgm_ros.geometry import transform_points
from fracgm_ros.io.pointcloud2 import POINT_FIELDS, TARGET_FIELDS
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.ros.messages import transform_message

START = bag_writing.START
# The third scan is noise. TF ends just before the fourth, and so long before the fifth.
TF = [(-0.05, np.eye(4)), (0.0, T_BASE_LIDAR), (0.28, T_BASE_LIDAR)]


def clouds(mode, index):
    points = scans()[index].points
    noise = np.random.default_rng(0).uniform(-20, 20, (5000, 3))
    if mode == "correspondences":
        rows = points[::100]
        partners = noise[: len(rows)] if index == 2 else transform_points(MOTION, rows)
        return {mode: (np.c_[rows, partners], "lidar", POINT_FIELDS + TARGET_FIELDS)}
    source = {"source": (noise if index == 2 else points, "lidar", POINT_FIELDS)}
    return source | ({"target": (scans()[5].points, "map", POINT_FIELDS)} if mode == "pair" else {})


def from_recording(mode, path):
    messages = [("/tf", bag_writing.tf(time, T, "base", "lidar")) for time, T in TF]
    for index in range(5):
        for topic, cloud in clouds(mode, index).items():
            messages.append((f"/{topic}", bag_writing.cloud(0.1 * index, *cloud)))
    options = EvaluationOptions(NodeSettings(base_frame="base"), mode)
    return evaluate_recording(bag_writing.write_ros2(path, messages), options).log.scans


@pytest.mark.parametrize("mode", ["pair", "sequential", "correspondences"])
def test_verdicts_and_poses_agree(ros, mode, tmp_path):
    results = from_recording(mode, tmp_path / "bag")
    assert [r.verdict == "accepted" for r in results] == [True, True, False, True, False]
    with running_node(f"/agreement_{mode}", mode=mode, base_frame="base") as probe:
        transforms = [TransformStamped(transform=transform_message(T)) for _, T in TF]
        for (time, _), stamped in zip(TF, transforms, strict=True):
            stamped.header.stamp = Time(nanoseconds=START * 10**9 + round(time * 1e9)).to_msg()
            stamped.header.frame_id, stamped.child_frame_id = "base", "lidar"
        publish_edges(probe, transforms)

        for index, result in enumerate(results):
            stamp, before = START + 0.1 * index, probe.count(result.verdict)
            probe.send(
                **{
                    topic: cloud_message(points.astype(np.float32), stamp, frame, names)
                    for topic, (points, frame, names) in clouds(mode, index).items()
                }
            )
            if result.pose is None:
                probe.wait(lambda r=result, n=before: probe.count(r.verdict) > n, result.verdict)
            else:
                [pose] = probe.wait(lambda s=stamp: with_stamp(probe.poses, s), "the pose")
                np.testing.assert_allclose(matrix(pose), result.pose, atol=1e-3)
        assert len(probe.poses) == 3
