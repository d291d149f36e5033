import numpy as np
import pytest

from fracgm_ros.mapping.conflicts import count_conflicts


@pytest.mark.parametrize("span", [50, 150])
def test_fewer_key_frames_than_the_span_have_no_conflict(span):
    assert count_conflicts([], np.empty((0, 4, 4)), 0, span) == 0
