"""The integrals of an IMU's readings, against simulated truth."""

from dataclasses import replace

import numpy as np
import pytest

from fracgm_ros.geometry import exp, invert, pose_error, rigid
from fracgm_ros.simulation.carriers import CARRIERS
from fracgm_ros.simulation.robot import GRAVITY, Proprioception
from fracgm_ros.simulation.scenes import room
from fracgm_ros.tracking.inertial import by_force
from fracgm_ros.tracking.preintegration import preintegrate
from fracgm_ros.tracking.state import State

EXACT = Proprioception(gyro_noise=0, accelerometer_noise=0)


def velocity(path, time):
    before, now, after = path(time + np.array([-1e-4, 0, 1e-4]))
    return (after - before)[:3, 3] / 2e-4 @ now[:3, :3]


@pytest.mark.parametrize("seed", range(5))
def test_exact_readings_lead_to_the_true_pose_and_velocity(seed):
    rng, path = np.random.default_rng(seed), CARRIERS["handheld"].path(room(), seed, None)
    lever, biases, stamps = rng.normal(0, 0.3, 3), rng.normal(0, 0.1, 6), np.arange(-9, 300) / 500
    readings = EXACT.imu(lambda t: path(t) @ rigid(None, -lever), stamps, rng)
    rows = np.column_stack([stamps, np.hstack(readings) + biases])
    moments = np.array([0.0, rng.uniform(0.1, 0.5)])
    summed, (start, end) = preintegrate(rows, biases, moments), path(moments)
    state = replace(State.at_rest(0.0, start, {}), twist=np.append(velocity(path, 0), (0, 0, 0)))
    state = replace(state, extra=np.concatenate([biases, (0, 0, -GRAVITY), lever]))
    shift, found = by_force(state, summed, moments[1])
    degrees, metres = pose_error(rigid(summed.rotations[1], shift), invert(start) @ end)
    assert degrees < 0.005 and metres < 0.001
    np.testing.assert_allclose(found, velocity(path, moments[1]), atol=0.002)


def test_readings_are_held_beyond_the_last_sample():
    rows = np.array([[0, 0, 0, 1, 0, 0, 2], [0.1, 0, 0, 1, 0, 0, 2]], float)
    summed = preintegrate(rows, np.zeros(6), np.array([-0.1, 0.4]))
    np.testing.assert_allclose(summed.rotations[1], exp(np.eye(6)[5] / 2)[:3, :3], atol=1e-12)
    np.testing.assert_allclose(summed.delta_position[1, :, 3], (0, 0, 0.25), atol=1e-12)
