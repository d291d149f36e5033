"""Frames, in correspondences mode: the answer is exact and comes at once."""

import pytest
from dds_support import (
    MOTION,
    T_BASE_LIDAR,
    ask,
    assert_near,
    fault,
    heard,
    matches_message,
    publish_extrinsics,
    set_parameters,
    stamps,
    told,
    with_stamp,
)

from demo.probe import running_node
from fracgm_ros.geometry import invert

DEFAULTS = {"parent_frame": "", "child_frame": "", "base_frame": ""}
DEFAULTS.update(publish_tf=True, invert_tf=False)


@pytest.fixture(scope="module")
def shared_probe(ros):
    with running_node("/frames", mode="correspondences") as probe:
        yield probe


@pytest.fixture
def probe(shared_probe):
    set_parameters(shared_probe, **DEFAULTS)
    return shared_probe


@pytest.mark.parametrize(
    ("frame", "parameters", "parent", "child"),
    [
        ("camera", {}, "target", "camera"),
        ("/camera", {"parent_frame": "/map"}, "map", "camera"),
        ("", {"child_frame": "/moved"}, "target", "moved"),
        ("camera", {"base_frame": "/camera"}, "target", "camera"),
    ],
)
def test_names(probe, frame, parameters, parent, child):
    set_parameters(probe, **parameters)
    stamp = next(stamps)
    pose = ask(probe, correspondences=matches_message(stamp, frame))
    transform = heard(probe, probe.transforms, stamp)
    assert pose.header.frame_id == transform.header.frame_id == parent
    assert transform.child_frame_id == child
    assert_near(transform, MOTION)


def test_invert_tf_turns_tf_round_and_leaves_the_pose(probe):
    set_parameters(probe, invert_tf=True)
    stamp = next(stamps)
    assert_near(ask(probe, correspondences=matches_message(stamp)), MOTION)
    transform = heard(probe, probe.transforms, stamp)
    assert (transform.header.frame_id, transform.child_frame_id) == ("camera", "target")
    assert_near(transform, invert(MOTION))


@pytest.mark.parametrize(
    ("frame", "publish_tf", "warning"),
    [("target", True, "same"), ("/target", True, "same"), ("", True, "empty"), ("a", False, None)],
)
def test_the_pose_works_where_nothing_may_go_on_tf(probe, frame, publish_tf, warning):
    set_parameters(probe, publish_tf=publish_tf)
    stamp, later = next(stamps), next(stamps)
    assert_near(ask(probe, correspondences=matches_message(stamp, frame)), MOTION)
    if warning:
        assert "set child_frame" in told(probe, warning).message
    set_parameters(probe, publish_tf=True)
    probe.send(correspondences=matches_message(later))
    heard(probe, probe.transforms, later)
    assert not with_stamp(probe.transforms, stamp)


def test_a_missing_base_frame_is_reported_until_tf_has_it(probe):
    set_parameters(probe, base_frame="chassis")
    probe.poses.clear()
    status = fault(probe, "rejected", correspondences=matches_message(next(stamps)))
    assert "no transform from 'camera' to base_frame 'chassis'" in status.message
    assert not probe.poses

    publish_extrinsics(probe, "chassis", "camera")
    stamp = next(stamps)
    probe.send(correspondences=matches_message(stamp))
    transform = heard(probe, probe.transforms, stamp)
    assert (transform.header.frame_id, transform.child_frame_id) == ("target", "chassis")
    assert_near(transform, MOTION @ invert(T_BASE_LIDAR))
