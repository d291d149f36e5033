"""The estimator's step: predict each hypothesis, align it, and keep the likeliest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.geometry import Array
from fracgm_ros.registration.result import Stopwatch
from fracgm_ros.registration.window import Window
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.alignment import WIDEST_REACH, align_to_map
from fracgm_ros.tracking.hypotheses import (
    Hypothesis,
    Posterior,
    TrackedPose,
    weigh_up,
    with_another,
)
from fracgm_ros.tracking.motion import Prediction
from fracgm_ros.tracking.proposals import changes_of_motion, may_slide, slides
from fracgm_ros.tracking.sensor import Frame, Proposal, ScanView, Sensor3D
from fracgm_ros.tracking.state import POSE
from fracgm_ros.tracking.voxel_map import Voxels

# A fit is in doubt if its log odds are this far under the recent ones, which begin at the second.
DOUBT, FIRST_LOG_ODDS = 2.5, 1.0
# The weight of the latest scan among the recent ones.
RECENT_WEIGHT = 0.3
# Voxels, and standard deviations of the prediction: a search looks as far as their sum.
WINDOW, WINDOW_SIGMAS = 30.0, 4.0


class TrackedMap(Voxels):
    """What scans are aligned to."""

    def clouds_near(self, view: ScanView, pose: Array, settings: Settings) -> Iterator[Frame]:
        """Yield the clouds in which to search for a view that is expected at a 4x4 `pose`."""
        raise NotImplementedError


class Tracker:
    """A few `hypotheses` of the sensor's state in one `map`, likeliest first."""

    def __init__(self, sensor: Sensor3D, map: TrackedMap, hypotheses: list[Hypothesis]) -> None:
        self.sensor, self.map, self.hypotheses = sensor, map, hypotheses
        self._usual, self._accepted = -math.inf, 0

    def locate(
        self,
        predictions: list[list[Prediction]],
        view_of: Callable[[Prediction], ScanView],
        settings: Settings,
        watch: Stopwatch,
        may_search: Callable[[TrackedPose], bool] = lambda _: True,
    ) -> Posterior:
        """Weigh where a scan may be, given each hypothesis's predictions. Nothing changes.

        Raises UnusableScanError.
        """
        candidates: list[TrackedPose] = []

        def add(prediction: Prediction, start: Proposal | None = None, spread: float = 0.0) -> None:
            with watch.stage("surfaces"):
                view = view_of(prediction)
            with watch.stage("tracking"):
                pose = prediction.state.pose if start is None else start.pose
                spread = spread_of(prediction, view) if start is None else spread
                fit = align_to_map(view, self.map, prediction.state, pose, spread, settings)
            candidates[:] = with_another(
                candidates, TrackedPose.of(prediction, view, fit, start, self._usual)
            )

        for expected in predictions:
            add(expected[0])
        # Each further kind of proposal costs more, so it waits until the best explains little.
        for other in (other for expected in predictions for other in expected[1:]):
            if self._is_in_doubt(candidates[0]):
                add(other)
        best, size = candidates[0], self.map.voxel_size
        for start in changes_of_motion(best, size):
            if self._is_in_doubt(candidates[0]):
                add(best.prediction, start, WIDEST_REACH * size)
        if self._is_in_doubt(best := candidates[0]) or may_slide(best):
            with watch.stage("sliding"):
                starts = slides(
                    best.fit, math.sqrt(best.prediction.state.covariance[:3, :3].trace())
                )
            for start in starts:
                add(best.prediction, start, size)
        for target in self._search_targets(candidates, may_search, settings):
            best = candidates[0]
            with watch.stage("search"), suppress(UnusableScanError):
                window, thorough = self._window(best), best.log_odds < 0
                for start in self.sensor.search(best.view, target, window, thorough, size):
                    add(best.prediction, start, size)
        return weigh_up(candidates, predictions[0][0], settings)

    def keep(self, posterior: Posterior) -> None:
        """Go on with the hypotheses of a posterior."""
        self.hypotheses = posterior.hypotheses
        if posterior.accepted:
            self._accepted += 1
            weight = max(RECENT_WEIGHT, 1 / self._accepted)
            latest = posterior.best.fit.agreement.log_likelihood()
            self._usual = latest if weight == 1 else self._usual + weight * (latest - self._usual)

    def _is_in_doubt(self, best: TrackedPose) -> bool:
        is_proven = best.verdict is not None and best.verdict.accepted
        # A direction that has just become free may be constrained elsewhere than predicted.
        observed = best.prediction.state.observed
        shows_less = observed is not None and best.fit.observed.trace() < observed.trace() - 0.5
        least = 0.0 if self._accepted else FIRST_LOG_ODDS
        drop = self._usual - best.fit.agreement.log_likelihood()
        fits_less = best.log_weight < 0 or best.log_odds < least or drop > DOUBT
        return not is_proven and bool(fits_less or shows_less)

    def _search_targets(
        self,
        candidates: list[TrackedPose],
        may_search: Callable[[TrackedPose], bool],
        settings: Settings,
    ) -> Iterator[Frame]:
        best = candidates[0]
        if not ((self._is_in_doubt(best) or best.prediction.follows_gap) and may_search(best)):
            return
        with suppress(UnusableScanError):
            for target in self.map.clouds_near(best.view, best.prediction.state.pose, settings):
                yield target
                if not self._is_in_doubt(candidates[0]):
                    return

    def _window(self, best: TrackedPose) -> Window:
        state = best.prediction.state
        deviation = min(math.sqrt(state.covariance[:3, :3].trace()), best.view.radius)
        return Window(state.pose, WINDOW * self.map.voxel_size + WINDOW_SIGMAS * deviation)


def spread_of(prediction: Prediction, view: ScanView) -> float:
    """Return the standard deviation of the points of a view under a prediction.

    The directions that the last scan left free do not count: a wide alignment would only wander
    along them, and `slides` look there.
    """
    state = prediction.state
    covariance = state.covariance[POSE, POSE]
    if state.observed is not None:
        covariance = state.observed @ covariance @ state.observed.T
    return view.displacement(np.sqrt(np.abs(covariance.diagonal())))
