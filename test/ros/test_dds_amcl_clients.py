"""What AMCL puts up with from Nav2's lifecycle manager and from other clients."""

import pytest
from dds_support import call, logged, set_parameters
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from nav2_support import amcl, change
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python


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
