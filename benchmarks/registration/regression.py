"""The logistic regression behind `probability`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from benchmarks.registration.traces import Step, replay
from fracgm_ros.geometry import Array
from fracgm_ros.validation.weights import Model, Terms

# The precision of a normal prior on each weight. It matters only where the data say little.
RIDGE = 1.0
# Log odds. Beyond this, a probability is 0 or 1 to rounding.
MAX_LOG_ODDS = 30.0


def fit_model(traces: Sequence[Sequence[Step]]) -> Model:
    """Fit the weights on the best pose of every round, then calibrate them on the final results.

    Each pair counts once. A search ends with the best of its rounds, which flatters it, so a second
    regression scales and shifts the log odds of the first.
    """
    # A pose between one and two limits off is neither a find nor a look-alike. It counts as wrong
    # in the calibration.
    usable = [[s for s in steps if not (s.degenerate or 1 <= s.error < 2)] for steps in traces]
    logs = np.log([step.evidence.terms for steps in usable for step in steps])
    right = np.array([step.error < 1 for steps in usable for step in steps])
    shares = np.array([1 / len(steps) for steps in usable for _ in steps])
    middle = (np.median(logs[right], axis=0) + np.median(logs[~right], axis=0)) / 2
    weights, offset = _regress(logs - middle, right, shares)

    first = _model(weights, middle, offset)
    errors, _, probabilities = np.array([replay(steps, first) for steps in traces]).T
    judged = np.isfinite(probabilities)
    log_odds = logit(probabilities[judged]).clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
    (scale,), shift = _regress(log_odds[:, None], errors[judged] < 1, np.ones(len(log_odds)))
    return _model(scale * weights, middle, scale * offset + shift)


def _regress(inputs: Array, right: Array, shares: Array) -> tuple[Array, float]:
    """Return the likeliest (K,) weights for (N, K) inputs, and the offset."""
    table = np.column_stack([inputs, np.ones(len(inputs))])

    def loss(x: Array) -> tuple[float, Array]:
        z = table @ x
        cost = shares @ (np.logaddexp(0, z) - right * z) + RIDGE * x @ x / 2
        return cost, shares * (expit(z) - right) @ table + RIDGE * x

    fitted = minimize(loss, np.zeros(table.shape[1]), jac=True).x
    return fitted[:-1], float(fitted[-1])


def _model(weights: Array, middle: Array, offset: float) -> Model:
    """Move the `middle` of the log terms to the nearest place where the odds are even."""
    even = np.exp(middle - offset * weights / (weights @ weights))
    return Model(*(Terms(*(float(f"{x:.3g}") for x in values)) for values in (weights, even)))
