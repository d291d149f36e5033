import numpy as np
import pytest
from dds_support import (
    ENDLESS,
    MOTION,
    ask,
    assert_near,
    call,
    fault,
    heard,
    matches_message,
    set_parameters,
    stamps,
    told,
    try_parameter,
)
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.serialization import serialize_message
from std_srvs.srv import Trigger

from demo.probe import cloud_message, running_node
from fracgm_ros.io.pointcloud2 import POINT_FIELDS, TARGET_FIELDS
from fracgm_ros.ros.parameters import NAMES


@pytest.fixture(scope="module")
def probe(ros):
    with running_node("/matched", mode="correspondences", c=1, noise_bound=0.1) as probe:
        yield probe


def test_fewer_than_three_matches_get_a_reason(probe):
    status = fault(probe, "rejected", correspondences=matches_message(next(stamps), count=2))
    assert "2" in status.message
    assert_near(ask(probe, correspondences=matches_message(next(stamps))), MOTION)


def test_a_plain_cloud_and_a_bad_sigma_are_refused_by_name(probe):
    probe.send(correspondences=cloud_message(np.ones((9, 3)), next(stamps), "a"))
    told(probe, "missing fields ['target_x', 'target_y', 'target_z']")
    names = (*POINT_FIELDS, *TARGET_FIELDS, "sigma")
    probe.send(correspondences=cloud_message(-np.ones((9, 7)), next(stamps), "a", names))
    told(probe, "sigma")
    assert_near(ask(probe, correspondences=matches_message(next(stamps))), MOTION)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data.replace(b"camera", b"c\xffm\xfera"), lambda data: data[:200]],
    ids=["text that is not UTF-8", "truncated on the wire"],
)
def test_the_node_outlives_bytes_that_are_no_message(probe, damage):
    data = serialize_message(matches_message(next(stamps)))
    probe.publisher("correspondences").publish(damage(data))
    assert_near(ask(probe, correspondences=matches_message(next(stamps))), MOTION)


def test_every_parameter_is_described(probe):
    for descriptor in call(
        probe, DescribeParameters, "describe_parameters", names=NAMES
    ).descriptors:
        assert descriptor.description
        is_number = descriptor.dynamic_typing and descriptor.name != "body_box"
        assert is_number == bool(descriptor.floating_point_range or descriptor.integer_range)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("c", -1.0, "range"),
        ("c", -1, "c must be a number"),
        ("c", float("nan"), "c "),
        ("c", "large", "'large'"),
        ("max_iterations", 2.5, "whole number"),
        ("method", "magic", "rigid, linear"),
        ("mode", "pair", "read-only"),
    ],
)
def test_a_bad_value_is_refused_with_the_reason_and_changes_nothing(probe, name, value, reason):
    before = call(probe, GetParameters, "get_parameters", names=[name]).values
    result = try_parameter(probe, name, value)
    assert not result.successful and reason in result.reason
    assert call(probe, GetParameters, "get_parameters", names=[name]).values == before


def test_a_changed_parameter_applies_to_the_next_message(probe):
    set_parameters(probe, noise_bound=1e-5, c=1, max_iterations=50.0)
    fault(probe, "rejected", correspondences=matches_message(next(stamps), noise=0.02))
    set_parameters(probe, noise_bound=0.1)
    assert_near(ask(probe, correspondences=matches_message(next(stamps), noise=0.02)), MOTION)


def test_a_busy_node_answers_drops_all_but_the_newest_ends_at_once_and_disturbs_no_other(probe):
    with running_node("/busy", mode="correspondences", noise_bound=0.1, **ENDLESS) as busy:
        busy.send(correspondences=matches_message(next(stamps), count=200_000, noise=0.02))
        busy.wait(lambda: busy.count("received") == 1, "the first message")
        for _ in range(3):
            busy.send(correspondences=matches_message(next(stamps)))
        busy.wait(lambda: busy.count("received") == 4, "the others")
        set_parameters(busy, c=2)
        assert call(busy, Trigger, "reset").success

        stamp = next(stamps)
        assert_near(ask(probe, correspondences=matches_message(stamp)), MOTION)
        heard(busy, busy.transforms, stamp)
        assert busy.count("dropped") >= 2 and not busy.figure("verdict") and not busy.poses
        assert busy.process.interrupt() == 0
        assert "Traceback" not in busy.process.log
