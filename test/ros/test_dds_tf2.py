"""What the node's tests rely on in tf2. It holds for the stand-in and for the real one alike."""

import numpy as np
import pytest
from dds_support import at, matrix, stamped
from scipy.spatial.transform import Rotation
from tf2_ros import Buffer, ConnectivityException, ExtrapolationException, LookupException

from fracgm_ros.geometry import invert, rigid


def moving(time):
    return rigid(Rotation.from_rotvec([0, 0, time - 100]).as_matrix(), [2 * time, 1, 0])


MOUNT = rigid(Rotation.from_rotvec([0.3, 0, 1]).as_matrix(), [0.5, 0, 1])


@pytest.fixture
def buffer():
    buffer = Buffer()
    buffer.set_transform_static(stamped(0, MOUNT, "base", "lidar"), "test")
    for time in 100, 102, 101:
        buffer.set_transform(stamped(time, moving(time), "odom", "base"), "test")
    return buffer


@pytest.mark.parametrize("time", [100, 100.25, 101.9, 102])
def test_a_chain_is_interpolated_both_ways(buffer, time):
    down = matrix(buffer.lookup_transform("odom", "lidar", at(time)))
    np.testing.assert_allclose(down, moving(time) @ MOUNT, atol=1e-6)
    up = matrix(buffer.lookup_transform("lidar", "odom", at(time)))
    np.testing.assert_allclose(up, invert(down), atol=1e-6)


def test_time_zero_is_the_newest(buffer):
    found = buffer.lookup_transform("odom", "base", at(0))
    assert found.header.stamp.sec == 102
    np.testing.assert_allclose(matrix(found), moving(102), atol=1e-6)


@pytest.mark.parametrize("time", [99.99, 102.01])
def test_nothing_is_extrapolated_but_a_static_edge(buffer, time):
    with pytest.raises(ExtrapolationException):
        buffer.lookup_transform("odom", "lidar", at(time))
    assert buffer.can_transform("base", "lidar", at(time))


def test_unknown_and_unconnected_frames(buffer):
    buffer.set_transform_static(stamped(0, MOUNT, "dock", "tag"), "test")
    with pytest.raises(LookupException):
        buffer.lookup_transform("odom", "nothing", at(101))
    with pytest.raises(ConnectivityException):
        buffer.lookup_transform("base", "tag", at(101))


def test_old_data_is_dropped(buffer):
    for time in 111.5, 100.5:
        buffer.set_transform(stamped(time, moving(time), "odom", "base"), "test")
    assert buffer.can_transform("odom", "base", at(102))
    assert not buffer.can_transform("odom", "base", at(101))


def test_one_dynamic_message_replaces_a_static_edge(buffer):
    buffer.set_transform(stamped(101, np.eye(4), "other", "lidar"), "test")
    assert buffer.can_transform("other", "lidar", at(101))
    assert not buffer.can_transform("base", "lidar", at(101))


def test_clearing_keeps_static_edges(buffer):
    buffer.clear()
    assert buffer.can_transform("base", "lidar", at(101))
    assert not buffer.can_transform("odom", "base", at(101))
