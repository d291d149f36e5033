"""Screw motions, against the matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

from fracgm_ros.geometry import exp, log
from fracgm_ros.tracking.deskewing import deskew


def exponential(twist):
    u, v, w, x, y, z = twist
    return expm(np.array([[0, -z, y, u], [z, 0, -x, v], [-y, x, 0, w], [0, 0, 0, 0]]))


@pytest.mark.parametrize("angle", [0, 1e-9, 1e-4, 0.1, 3.1])
def test_exp_is_the_matrix_exponential_and_log_undoes_it(angle):
    for twist in np.random.default_rng(0).normal(size=(20, 6)):
        twist[3:] *= angle / np.linalg.norm(twist[3:])
        np.testing.assert_allclose(exp(twist), exponential(twist), atol=1e-9)
        np.testing.assert_allclose(log(exp(twist)), twist, atol=1e-6)


def test_deskew_moves_each_point_along_the_screw():
    rng, twist = np.random.default_rng(0), np.array([20, 1, -1, 0.5, -0.4, 2.0])
    rows = np.column_stack([rng.uniform(-20, 20, (50, 3)), rng.uniform(-0.05, 0.05, 50)])
    for (*point, time), found in zip(rows, deskew(rows, twist), strict=True):
        expected = exponential(time * twist) @ [*point, 1]
        np.testing.assert_allclose(found[:3], expected[:3], atol=3e-4)
