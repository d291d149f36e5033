import numpy as np
from scipy.linalg import expm, logm
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import invert, rigid, skew
from fracgm_ros.odometry.extrinsics import FrameState, state_of_base

RNG = np.random.default_rng(0)
POSE, T_BASE_SENSOR, T_NEW_PARENT = (
    rigid(Rotation.from_rotvec(RNG.normal(size=3)).as_matrix(), RNG.normal(size=3))
    for _ in range(3)
)


def base_pose(T_parent_sensor):
    return T_NEW_PARENT @ T_parent_sensor @ invert(T_BASE_SENSOR)


def test_covariance_follows_a_small_error_of_the_sensors_pose():
    error = 1e-6 * RNG.normal(size=6)
    turned = Rotation.from_rotvec(error[3:]).as_matrix() @ POSE[:3, :3]
    wrong, right = base_pose(rigid(turned, POSE[:3, 3] + error[:3])), base_pose(POSE)
    turn = Rotation.from_matrix(wrong[:3, :3] @ right[:3, :3].T).as_rotvec()
    base_error = np.r_[wrong[:3, 3] - right[:3, 3], turn]

    state = state_of_base(FrameState(POSE, np.outer(error, error)), T_BASE_SENSOR, T_NEW_PARENT)
    np.testing.assert_allclose(state.pose, right, atol=1e-12)
    np.testing.assert_allclose(state.covariance, np.outer(base_error, base_error), atol=1e-15)
    assert state.twist is None


def test_twist_is_the_motion_of_the_base_in_its_own_frame():
    twist, generator = 0.3 * RNG.normal(size=6), np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = skew(twist[3:]), twist[:3]
    moved = logm(invert(base_pose(POSE)) @ base_pose(POSE @ expm(generator))).real
    expected = np.r_[moved[:3, 3], moved[2, 1], moved[0, 2], moved[1, 0]]

    sensor = FrameState(POSE, np.eye(6), twist, np.outer(twist, twist))
    state = state_of_base(sensor, T_BASE_SENSOR, T_NEW_PARENT)
    np.testing.assert_allclose(state.twist, expected, atol=1e-9)
    np.testing.assert_allclose(state.twist_covariance, np.outer(expected, expected), atol=1e-9)
