"""What AMCL puts up with from Nav2's lifecycle manager and from other clients."""

import pytest
from dds_support import BEST_EFFORT, LATCHED, call, logged, set_parameters
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from nav2_support import amcl, change, initial_pose
from planar_robot import planar
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from rclpy.qos import ReliabilityPolicy

from demo.probe import running_node


@pytest.fixture(scope="module")
def probe(ros):
    with amcl("/clients", max_beams=30) as probe:
        yield probe


def test_a_transition_that_is_not_valid_is_answered(probe):
    """Up to Jazzy, rclpy raises on such an id. The manager sends the first after a respawn."""
    for number in Transition.TRANSITION_DEACTIVATE, Transition.TRANSITION_CLEANUP, 255:
        answer = call(probe, ChangeState, "change_state", transition=Transition(id=number))
        assert not answer.success
    assert change(probe, "deactivate") == (False, "unconfigured")
    assert change(probe, "configure") == (True, "inactive")
    again = Transition(id=Transition.TRANSITION_CONFIGURE)
    assert not call(probe, ChangeState, "change_state", transition=again).success
    assert change(probe, "cleanup") == (True, "unconfigured")


def test_amcls_other_parameters_exist_without_a_file(probe):
    def values(*names):
        answer = call(probe, GetParameters, "get_parameters", names=list(names))
        return [parameter_value_to_python(value) for value in answer.values]

    assert values("max_particles", "alpha1", "max_beams") == [2000, 0.2, 30]
    set_parameters(probe, max_particles=9, laser_model_type="beam", freespace_downsampling=True)
    assert values("max_particles", "laser_model_type") == [9, "beam"]
    logged(probe, "no meaning here: max_beams\n")


def give(probe, topic, qos, frame):
    """Send a pose in a frame that is not the map's, which the log then names."""
    message = initial_pose(planar(1, 2, 3))
    message.header.frame_id = frame
    publisher = probe.node.create_publisher(PoseWithCovarianceStamped, topic, qos)
    probe.deliver(publisher, message)
    logged(probe, f"in frame '{frame}'")
    return publisher


def test_an_initial_pose_may_be_best_effort_but_not_old(probe):
    old = probe.node.create_publisher(PoseWithCovarianceStamped, "initialpose", LATCHED)
    old.publish(initial_pose(planar(1, 2, 3)))
    assert change(probe, "configure") == (True, "inactive")
    probe.wait(old.get_subscription_count, "the subscription")
    give(probe, "initialpose", LATCHED, "reliable")
    # A best-effort subscription can miss the one pose of a publisher that has just started.
    (info,) = probe.node.get_subscriptions_info_by_topic(old.topic_name)
    assert info.qos_profile.reliability == ReliabilityPolicy.RELIABLE
    give(probe, "initialpose", BEST_EFFORT, "best_effort")
    assert "around the initial pose" not in probe.process.log
    assert change(probe, "cleanup") == (True, "unconfigured")


def test_register_node_hears_best_effort_poses_in_and_outside_its_namespace(ros):
    with running_node("/hinted", mode="localize") as probe:
        give(probe, "initialpose", BEST_EFFORT, "inside")
        give(probe, "/initialpose", BEST_EFFORT, "outside")
