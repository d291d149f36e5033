"""The state's covariance, against the same motion taken another way."""

import numpy as np

from fracgm_ros.geometry import exp, rotated
from fracgm_ros.tracking.state import DRIFT, State


def test_the_drift_goes_where_a_scan_places_the_sensor_and_not_where_it_was_predicted():
    root = np.random.default_rng(0).normal(size=(6, 6))
    start = State.at_rest(0.0, np.eye(4), {DRIFT.start: root @ root.T})
    step, error = exp(np.array([1.0, 0, 0, 0, 0, 0.1])), np.array([0.2, 0.1, 0, 0, 0, 0.05])

    def moved(by):
        return start.moved(0.1, by, np.zeros(6), np.zeros((12, 6)), 0.1 * np.eye(12))

    exact = moved(step @ exp(error))
    placed = moved(step).corrected(exact.pose, error, 1e6 * np.eye(6), np.eye(6))
    found, expected = (rotated(s.covariance[DRIFT, DRIFT], s.pose) for s in (placed, exact))
    np.testing.assert_allclose(found, expected, atol=1e-9)
