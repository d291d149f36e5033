"""A few stray points change neither a map's kind nor its extent."""

import numpy as np
import pytest

from fracgm_ros.localization.prior_map import PriorMap

ANGLES = np.linspace(0, 2 * np.pi, 900, endpoint=False)
ROOM = np.column_stack([8 * np.cos(ANGLES), 5 * np.sin(ANGLES), 0 * ANGLES])


@pytest.mark.parametrize("offset", [(0, 0, 0), (500_000, 5_000_000, 0)])
@pytest.mark.parametrize(
    "strays",
    [
        [(60, 0, 0)],
        [(800, 600, 0)],
        [(65_535, 0, 0)],
        [(1, 1, 0.001)],
        [(1, 1, 0.5), (2, 1, -3), (900, 0, 7), (0, -4000, 0)],
    ],
)
def test_a_2d_map_is_the_same_with_strays(strays, offset):
    prior_map = PriorMap(np.vstack([strays, ROOM]) + offset)
    assert prior_map.is_2d
    np.testing.assert_array_equal(prior_map.points, ROOM + offset)


def test_a_small_building_far_away_and_a_post_on_a_floor_are_no_strays():
    shed = 0.2 * ROOM[::20] + (300, 300, 0)
    assert len(PriorMap(np.vstack([ROOM, shed])).points) == len(ROOM) + len(shed)
    post = np.linspace((1, 1, 0.1), (1, 1, 2), 30)
    assert not PriorMap(np.vstack([ROOM, post])).is_2d
