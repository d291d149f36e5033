from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import pose_error, rigid, transform_points


def _matched(seed, right, wrong=0, noise=0.01, shape=(1, 1, 1)):
    """`right` matches in a box of half-edges `shape`, then `wrong` ones between two cubes."""
    random = np.random.default_rng(seed)
    truth = rigid(Rotation.from_quat(random.normal(size=4)).as_matrix(), random.random(3) - 0.5)
    points = random.uniform(-1, 1, (right, 3)) * shape
    moved = transform_points(truth, points) + random.normal(0, 1, (right, 3)) * noise
    junk = random.uniform(-1, 1, (2, wrong, 3))

    def is_solved_by(result):
        angle, distance = pose_error(result.transform, truth)
        return result.accepted and angle < 2 and distance < 0.03

    rows = np.vstack([points, junk[0]]), np.vstack([moved, 1.5 * junk[1]])
    return SimpleNamespace(rows=rows, truth=truth, is_solved_by=is_solved_by)


@pytest.fixture
def matched():
    return _matched
