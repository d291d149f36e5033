"""Random mountings, units, offsets and biases are found from noisy turns."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import invert, log, pose_error, rigid
from fracgm_ros.simulation.carriers import CARRIERS, ImuSetup
from fracgm_ros.simulation.scenes import room
from fracgm_ros.tracking.imu import Imu

EPOCH = 1.7e9


def calibrated(path, setup, rng, seconds=5.0):
    imu = Imu()
    for row in setup.record(path, seconds).tolist():
        imu.stream.add(EPOCH + row[0], row[1:4], row[4:])
    stamps = np.arange(0, seconds, 0.1)
    poses = path(stamps)
    for k in range(1, len(stamps)):
        error = rng.normal(0, 0.1 if k % 17 == 0 else 5e-4, 3)  # with a few wrong steps
        turn = log(invert(poses[k - 1]) @ poses[k])[3:] + error
        imu.calibrate(EPOCH + stamps[k - 1], EPOCH + stamps[k], turn)
    return imu.calibration


@pytest.mark.parametrize("seed", range(20))
def test_any_setup_is_found(seed):
    rng, mount = np.random.default_rng(seed), rigid(Rotation.random(random_state=seed).as_matrix())
    unit, offset, bias = (
        (1, math.pi / 180)[seed % 2],
        rng.uniform(-0.2, 0.2),
        rng.normal(0, 0.03, 3),
    )
    path = CARRIERS[rng.choice(["handheld", "drone"])].path(room(), seed, 0.5 if seed % 3 else None)
    found = calibrated(path, ImuSetup(mount, unit, 1.0, offset, bias), rng)
    assert found.gyro_unit == unit and found.offset == pytest.approx(offset, abs=0.004)
    assert pose_error(rigid(found.rotation), mount)[0] < 1
    np.testing.assert_allclose(found.gyro_bias, mount[:3, :3] @ bias, atol=0.012)


@pytest.mark.parametrize("seed", range(5))
def test_a_sensor_at_rest_shows_its_bias_and_nothing_else(seed):
    path, bias = CARRIERS["handheld"].path(room(), seed, 100.0), np.radians([0.5, -1, 2])
    found = calibrated(path, ImuSetup(gyro_bias=bias), np.random.default_rng(seed))
    assert (found.gyro_unit, found.offset) == (1, 0) and np.array_equal(found.rotation, np.eye(3))
    np.testing.assert_allclose(found.gyro_bias, bias, atol=0.008)
