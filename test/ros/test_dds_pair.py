import numpy as np
import pytest
from cloud_layouts import LAYOUTS, XYZ, packed
from dds_support import (
    as_message,
    ask,
    assert_near,
    fault,
    heard,
    logged,
    matrix,
    scan_message,
    scans,
    set_parameters,
    stamps,
    told,
    truth,
    with_stamp,
)
from geometry_msgs.msg import PoseWithCovarianceStamped
from scipy.spatial import cKDTree
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from benchmarks.datasets import load_pairs
from demo.probe import cloud_message, running_node
from fracgm_ros.geometry import transform_points
from fracgm_ros.io.pointcloud2 import read_points


@pytest.fixture(scope="module")
def probe(ros):
    with running_node("/pair") as probe:
        yield probe


def good_pair(stamp):
    return {"source": scan_message(4, stamp, "front"), "target": scan_message(0, stamp, "rear")}


def test_tf_and_pose_put_the_source_in_the_target_with_the_sources_stamp(probe):
    uncertain = probe.listen(PoseWithCovarianceStamped, "fracgm/pose_with_covariance")
    probe.connect()
    stamp = next(stamps) + 0.123456789
    source = scan_message(4, stamp, "front")
    pose = ask(probe, source=source, target=scan_message(0, stamp + 0.02, "rear"))
    transform = heard(probe, probe.transforms, stamp)
    assert pose.header.stamp == transform.header.stamp == source.header.stamp
    assert (pose.header.frame_id, transform.header.frame_id) == ("rear", "rear")
    assert transform.child_frame_id == "front"
    assert_near(pose, truth(4))
    assert_near(transform, truth(4))
    with_covariance = heard(probe, uncertain, stamp).pose
    assert with_covariance.pose == pose.pose
    assert np.linalg.eigvalsh(np.reshape(with_covariance.covariance, (6, 6))).min() > 0


def test_zero_stamps_pair_with_the_target_first(probe):
    assert_near(ask(probe, target=scan_message(0, 0, "a"), source=scan_message(3, 0)), truth(3))


def test_diagnostics_give_the_figures(probe):
    ask(probe, **good_pair(next(stamps)))
    status = told(probe, "accepted")
    values = {pair.key: pair.value for pair in status.values}
    assert status.level == status.OK and values["verdict"] == "accepted"
    assert int(values["iterations"]) >= 0 and values["converged"] in ("true", "false")
    assert float(values["latency_ms"]) >= float(values["time_total_ms"]) > 0
    assert sum(key.startswith("time_") for key in values) > 3
    assert float(values["rate_hz"]) >= 0 and values["dropped"] == "0"


def test_the_aligned_cloud_and_the_matches_lie_on_the_target(probe):
    aligned = probe.listen(PointCloud2, "fracgm/aligned")
    matches = probe.listen(MarkerArray, "fracgm/matches")
    probe.connect()
    stamp = next(stamps)
    ask(probe, **good_pair(stamp))
    cloud = heard(probe, aligned, stamp)
    assert cloud.header.frame_id == "rear"
    expected = transform_points(truth(4), scans()[4].points)
    assert np.median(np.linalg.norm(read_points(cloud) - expected, axis=1)) < 0.1
    inliers, outliers = probe.wait(lambda: matches, "the matches")[-1].markers
    lines = np.reshape([(p.x, p.y, p.z) for p in inliers.points], (-1, 2, 3))
    assert (inliers.ns, outliers.ns, inliers.header.frame_id) == ("inliers", "outliers", "rear")
    assert np.median(cKDTree(scans()[0].points).query(lines[:, 0])[0]) < 0.5


def test_every_layout_gives_the_pose_of_the_clean_cloud(probe):
    points = scans()[4].points.astype(np.float32)
    points = points[: len(points) // 4 * 4]
    invalid = np.tile([[np.nan, 1, 1], [np.inf, -np.inf, 0], [0, 0, 0], [0, 0, 0]], (500, 1))
    dirty = np.insert(points, np.arange(0, 4000, 2), invalid, axis=0)
    clouds = [packed(points), *(packed(dirty, **layout) for layout in LAYOUTS.values())]
    poses = []
    for cloud, stamp in zip(clouds, stamps, strict=False):
        pair = {**good_pair(stamp), "source": as_message(cloud, stamp, "front")}
        poses.append(matrix(ask(probe, **pair)))
    np.testing.assert_allclose(poses, [poses[0]] * len(poses), atol=1e-6)


def changed(layout, **changes):
    vars(layout).update(changes)
    return layout


ONES = np.ones((10, 3))
BAD_CLOUDS = {
    "is empty": packed(np.empty((0, 3))),
    "NaN": packed(np.nan * ONES),
    "missing fields ['z']": packed(ONES, XYZ[:2]),
    "buffer is too short": changed(packed(ONES), data=bytes(50)),
    "past the limit": changed(packed(ONES), width=2**32 - 1),
}


@pytest.mark.parametrize("cause", BAD_CLOUDS)
def test_a_bad_cloud_is_refused_by_name_and_the_next_is_answered(probe, cause):
    bad_stamp = next(stamps)
    pair = {**good_pair(bad_stamp), "source": as_message(BAD_CLOUDS[cause], bad_stamp, "a")}
    reason = fault(probe, "refused", **pair).message
    assert "/pair/source" in reason and cause in reason
    logged(probe, cause)
    assert_near(ask(probe, **good_pair(next(stamps))), truth(4))
    assert not with_stamp(probe.poses, bad_stamp)


def test_a_rejected_result_reaches_neither_tf_nor_the_pose_topic(probe):
    stamp, noise = next(stamps), np.random.default_rng(0).uniform(-20, 20, (5000, 3))
    pair = {**good_pair(stamp), "source": cloud_message(noise, stamp, "front")}
    logged(probe, fault(probe, "rejected", **pair).message[:30])
    later = next(stamps)
    ask(probe, **good_pair(later))
    heard(probe, probe.transforms, later)
    assert not with_stamp(probe.poses + probe.transforms, stamp)


def test_a_radars_few_points_get_a_reason(probe):
    stamp, points = next(stamps), np.random.default_rng(0).uniform(1, 9, (6, 3)) * (1, 1, 0)
    cloud = cloud_message(points, stamp, "radar")
    assert "too few points" in fault(probe, "rejected", source=cloud, target=cloud).message


def test_a_2d_scan_against_a_3d_one_gets_a_reason_that_says_so(probe):
    angles = np.linspace(-2.3, 2.3, 1081)
    reach = np.minimum(5 / abs(np.cos(angles)), 3 / np.maximum(abs(np.sin(angles)), 1e-9))
    reach[300:340], reach[700:790] = 2.0, 2.5
    points = np.c_[reach * np.cos(angles), reach * np.sin(angles), np.zeros(1081)]
    stamp = next(stamps)
    source, target = cloud_message(points, stamp, "a"), scan_message(0, stamp, "b")
    assert "2D scanner" in fault(probe, "rejected", source=source, target=target).message


def test_stamps_too_far_apart_are_reported_with_the_gap(probe):
    stamp = next(stamps)
    probe.send(source=scan_message(4, stamp + 0.5), target=scan_message(0, stamp))
    told(probe, "stamps are 0.500 s apart", "input")
    logged(probe, "sync:=latest")


def test_open3d_features_can_be_switched_on_while_it_runs(probe):
    try:
        import open3d  # noqa: F401
    except (ImportError, OSError) as error:
        pytest.skip(f"Open3D does not load: {error}")
    set_parameters(probe, features="open3d")
    assert_near(ask(probe, **good_pair(next(stamps))), truth(4))
    set_parameters(probe, features="native")


def test_real_kitti_pairs(probe, data):
    for pair, stamp in zip(load_pairs("kitti"), stamps, strict=False):
        set_parameters(probe, voxel_size=pair.voxel_size)
        source, target = pair.source.astype(np.float32), pair.target.astype(np.float32)
        pose = ask(
            probe,
            source=cloud_message(source, stamp, "a"),
            target=cloud_message(target, stamp, "b"),
        )
        assert pair.is_right(matrix(pose))
        assert pair.is_right(matrix(heard(probe, probe.transforms, stamp)))
    set_parameters(probe, voxel_size=0)
