"""What AMCL puts up with from Nav2's lifecycle manager and from other clients."""

import pytest
from dds_support import call
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from nav2_support import amcl, change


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
