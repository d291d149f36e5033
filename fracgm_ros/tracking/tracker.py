"""The estimator's step: predict each hypothesis, align it, and keep the likeliest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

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
from fracgm_ros.validation.tracked import LOCAL_MAP

# A fit explains little if its log weight is under this, or its log likelihood this far under the
# recent ones. Before there are any, its log odds must also reach the second number.
DOUBT, FIRST_LOG_ODDS = 2.5, 1.0
# The weight of the latest scan among the recent ones.
RECENT_WEIGHT = 0.3
# Voxels, and standard deviations of the prediction: a search looks as far as their sum.
WINDOW, WINDOW_SIGMAS = 30.0, 4.0

ViewOf = Callable[[Prediction], ScanView]
# Takes the arguments of `Tracker.locate`, and may answer in its place.
Guide = Callable[[list[list[Prediction]], ViewOf, Settings, Stopwatch], Posterior | None]


class TrackedMap(Voxels):
    """What scans are aligned to.

    Attributes:
        standard: what it asks of a fit.
        guide: places scans in this map's frame by a better map, where there is one.
    """

    standard = LOCAL_MAP
    guide: Guide | None = None

    def clouds_near(self, view: ScanView, pose: Array, settings: Settings) -> Iterator[Frame]:
        """Yield the clouds in which to search for a view that is expected at a 4x4 `pose`."""
        raise NotImplementedError


class Start(NamedTuple):
    """Where to align from, if not from the prediction, and how far off that may be."""

    prediction: Prediction
    proposal: Proposal | None = None
    spread: float | None = None


class Tracker:
    """A few `hypotheses` of the sensor's state in one `map`, likeliest first."""

    def __init__(self, sensor: Sensor3D, map: TrackedMap, hypotheses: list[Hypothesis]) -> None:
        self.sensor, self.map, self.hypotheses = sensor, map, hypotheses
        self._usual, self._accepted = -math.inf, 0

    def locate(
        self,
        predictions: list[list[Prediction]],
        view_of: ViewOf,
        settings: Settings,
        watch: Stopwatch,
        may_search: Callable[[TrackedPose], bool] = lambda _: True,
        known: tuple[TrackedPose, ...] = (),
    ) -> Posterior:
        """Weigh where a scan may be, given each hypothesis's predictions and poses `known` already.

        Nothing changes. Raises UnusableScanError.
        """
        if self.map.guide and (guided := self.map.guide(predictions, view_of, settings, watch)):
            return guided
        poses, standard = [*known], self.map.standard
        for prediction, proposal, spread in self._starts(
            predictions, poses, may_search, settings, watch
        ):
            with watch.stage("surfaces"):
                view = view_of(prediction)
            with watch.stage("tracking"):
                start = proposal.pose if proposal else prediction.state.pose
                spread = spread or spread_of(prediction, view)
                fit = align_to_map(view, self.map, prediction.state, start, spread, settings)
            poses[:] = with_another(
                poses, TrackedPose.of(prediction, view, fit, proposal, self._usual, standard)
            )
        return weigh_up(poses, predictions[0][0], settings, standard)

    def keep(self, posterior: Posterior) -> None:
        """Go on with the hypotheses of a posterior."""
        self.hypotheses = posterior.hypotheses
        if posterior.accepted:
            self._accepted += 1
            weight = max(RECENT_WEIGHT, 1 / self._accepted)
            latest = posterior.best.fit.agreement.weighed(self.map.standard.ranking)
            self._usual = latest if weight == 1 else self._usual + weight * (latest - self._usual)

    def _starts(
        self,
        predictions: list[list[Prediction]],
        poses: list[TrackedPose],
        may_search: Callable[[TrackedPose], bool],
        settings: Settings,
        watch: Stopwatch,
    ) -> Iterator[Start]:
        """Yield each hypothesis's likeliest prediction; then ever dearer proposals, for as long as
        the best of the `poses` so far explains little."""
        yield from (Start(expected[0]) for expected in predictions)
        others = (other for expected in predictions for other in expected[1:])
        yield from (Start(other) for other in others if self._explains_little(poses[0]))
        size, best = self.map.voxel_size, poses[0]
        if self._explains_little(best):
            for proposal in changes_of_motion(best, size):
                if self._explains_little(poses[0]):
                    yield Start(best.prediction, proposal, WIDEST_REACH * size)
        if self._explains_little(best := poses[0]) or may_slide(best):
            with watch.stage("sliding"):
                proposals = slides(best.fit, _position_deviation(best))
            yield from (Start(best.prediction, proposal, size / 2) for proposal in proposals)
        is_unsure = self._explains_little(best := poses[0]) or best.prediction.follows_gap
        if not (is_unsure and may_search(best)):
            return
        expected, deviation = best.prediction.state.pose, _position_deviation(best)
        window = Window(expected, WINDOW * size + WINDOW_SIGMAS * min(deviation, best.view.radius))
        with suppress(UnusableScanError):
            for cloud in self.map.clouds_near(best.view, expected, settings):
                with watch.stage("search"):
                    is_thorough = poses[0].log_weight < 0
                    proposals = self.sensor.search(best.view, cloud, window, is_thorough, size)
                yield from (Start(best.prediction, proposal, size) for proposal in proposals)
                if not self._explains_little(poses[0]):
                    return

    def _explains_little(self, best: TrackedPose) -> bool:
        if best.verdict is not None and best.verdict.accepted:
            return False
        # A direction that has just become free may be constrained elsewhere than predicted.
        observed = best.prediction.state.observed
        shows_less = observed is not None and best.fit.observed.trace() < observed.trace() - 0.5
        is_poor = best.log_weight < DOUBT or best.log_likelihood < self._usual - DOUBT
        is_poor &= not best.is_as_expected
        return bool(
            shows_less or is_poor or (not self._accepted and best.log_odds < FIRST_LOG_ODDS)
        )


def _position_deviation(pose: TrackedPose) -> float:
    return math.sqrt(pose.prediction.state.covariance[:3, :3].trace())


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
