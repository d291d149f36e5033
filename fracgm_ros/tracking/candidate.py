"""One pose that a scan may have, and its weight against "the scan says nothing"."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.icp.degeneracy import describe_directions
from fracgm_ros.registration.result import Registration
from fracgm_ros.tracking.alignment import ScanFit
from fracgm_ros.tracking.motion import Prediction
from fracgm_ros.tracking.sensor import ScanView
from fracgm_ros.tracking.state import GATE, POSE, State, difference
from fracgm_ros.validation.tracked import LOCAL_ODDS, Thresholds

# Voxels by which two poses must place the points apart to be rivals.
DISTINCT = 4.0
# Degrees of freedom of a prediction's errors. They have the heavy tail of Student's distribution.
FREEDOM = 3.0
# The log weight that a fit gains by an exact prediction.
WELL_PREDICTED = 2.0
# Voxels within which a prediction counts as exact: it then gains half of that.
BASIN = 3.0
# A fit whose log likelihood is this far under the recent ones is likelier of something else.
UNUSUAL = 7.0
# The least log weight of a pose that the global search proves.
PROVEN = 2.0


class PoseCandidate(NamedTuple):
    """A scan aligned from one start.

    Attributes:
        log_odds: that the fit is right, by the scan and the map alone.
        log_likelihood: of the fit, beside others of the same scan.
        log_prior: what the prediction adds to that.
        log_weight: against the hypothesis that the scan says nothing.
        search: the global search's verdict, if that proposed the start.
    """

    prediction: Prediction
    view: ScanView
    fit: ScanFit
    log_odds: float
    log_likelihood: float
    log_prior: float
    log_weight: float
    search: Registration | None

    @classmethod
    def of(
        cls,
        prediction: Prediction,
        fit: ScanFit,
        search: Registration | None,
        recent: float,
        thresholds: Thresholds,
    ) -> PoseCandidate:
        """Weigh a fit. `recent` is the mean log likelihood of the recent scans."""
        view, agreement = fit.residuals.view, fit.agreement
        odds, likelihood = map(agreement.weighed, (thresholds.odds, thresholds.ranking))
        prior = log_prior(prediction, view, fit.error, fit.observed) + prediction.log_weight
        weight = min(odds - thresholds.least_log_odds, likelihood - recent + UNUSUAL)
        weight += max(prior, -thresholds.failure)
        # A map may hold little of what is seen. That little counts if the pose was expected.
        weight = max(weight, agreement.weighed(LOCAL_ODDS) + prior - 0.5)
        # A leap past all that the scan sees is no tracked step: only the global search proves one.
        leaps = (fit.pose[:3, 3] - s.pose[:3, 3] for s in (prediction.state, prediction.origin))
        if fit.surprise > GATE and min(math.hypot(*leap) for leap in leaps) > view.radius:
            weight = min(weight, 0.0)
        if search is not None and search.accepted:
            weight, prior = max(weight, PROVEN), max(prior, -thresholds.failure)
        return cls(prediction, view, fit, odds, likelihood, prior, weight, search)

    @property
    def score(self) -> float:
        """What ranks it among the other poses of the same scan."""
        return self.log_likelihood + self.log_prior

    @property
    def is_as_expected(self) -> bool:
        """Whether it is where it was predicted, and nothing there speaks against it."""
        is_near = self.log_weight > 0 and self.fit.surprise < GATE
        return is_near and self.fit.agreement.is_uncontradicted

    def state(self) -> State:
        """Return the prediction, corrected by the fit."""
        fit = self.fit
        return self.prediction.state.corrected(fit.pose, fit.error, fit.information, fit.observed)

    def distance_to(self, other: PoseCandidate) -> float:
        """Return the voxels between two poses, along the directions that either measures."""
        observed = min(self.fit, other.fit, key=lambda fit: fit.free.size).observed
        offset = observed @ difference(self.fit.pose, other.fit.pose)
        return self.view.displacement(offset) / self.view.voxel_size

    def free_directions(self) -> str:
        """Return in words, and in the map's axes, the motions of which the scan says nothing."""
        free, rotation = self.fit.free, self.fit.pose[:3, :3]
        return describe_directions(np.vstack([rotation @ free[:3], rotation @ free[3:]]))


def log_prior(prediction: Prediction, view: ScanView, error: Array, observed: Array) -> float:
    """Return the log weight of a pose that is a (6,) `error` from a prediction."""
    covariance = prediction.state.covariance[POSE, POSE]
    deviation = view.displacement(np.sqrt(covariance.diagonal()) * observed.diagonal())
    spread = math.hypot(deviation, view.displacement(error)) / (BASIN * view.voxel_size)
    surprise = prediction.state.surprise(error)
    return WELL_PREDICTED / (1 + spread**2) - FREEDOM / 2 * math.log1p(surprise / FREEDOM)
