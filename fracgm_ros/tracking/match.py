"""One scan matched to one map: align it from each start, select the best pose, and judge that."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracgm_ros.cloud.scan import UnusableScanError
from fracgm_ros.geometry import Array, rotated
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.registration.window import Window
from fracgm_ros.tracking.alignment import FINE_REACH, align
from fracgm_ros.tracking.belief import LEAST_COVARIANCE
from fracgm_ros.tracking.candidate import BASIN, DISTINCT, PoseCandidate
from fracgm_ros.tracking.motion import Prediction
from fracgm_ros.tracking.residuals import SIGMAS
from fracgm_ros.tracking.sensor import Frame, Proposal, ScanView, sensor_of
from fracgm_ros.tracking.state import POSE, State, difference
from fracgm_ros.tracking.voxel_map import Voxels
from fracgm_ros.validation.tracked import LOCAL_MAP, Thresholds
from fracgm_ros.validation.verdict import Verdict, degenerate, from_odds

# A fit is doubtful if its log weight is under this, or its log likelihood this far under the mean
# of the recent scans.
DOUBT = 2.5
# The weight of the latest scan in that mean.
RECENT_WEIGHT = 0.3
# Voxels that a search looks around the prediction, at least.
WINDOW = 30.0

_DEGENERATE = degenerate("the scan shows one plane at most; include surfaces that face other ways")


class ScanMatch:
    """The `candidates` for the pose of one scan, likeliest first.

    `recent` is the mean log likelihood of the recent scans in this map, if there were any.
    """

    def __init__(
        self,
        map: Voxels,
        watch: Stopwatch,
        recent: float = -math.inf,
        thresholds: Thresholds = LOCAL_MAP,
    ) -> None:
        self.map, self.watch, self._recent, self._thresholds = map, watch, recent, thresholds
        self.candidates: list[PoseCandidate] = []

    @property
    def best(self) -> PoseCandidate:
        """The likeliest candidate."""
        return self.candidates[0]

    @property
    def accepted(self) -> bool:
        """Whether to act on the best pose."""
        return self.verdict().accepts(self.best.view.settings.min_confidence)

    @property
    def is_doubtful(self) -> bool:
        """Whether the best pose explains so little that other starts are worth trying."""
        best, observed = self.best, self.best.prediction.state.observed
        if best.search is not None and best.search.accepted:
            return False
        # A direction that has just become free may be constrained elsewhere than predicted.
        if observed is not None and best.fit.observed.trace() < observed.trace() - 0.5:
            return True
        is_poor = best.log_weight < DOUBT or best.log_likelihood < self._recent - DOUBT
        return is_poor or best.fit.may_have_slid

    def align(self, prediction: Prediction, view: ScanView) -> None:
        """Add the pose that is near a prediction; and if that may be far off, one from farther.

        Neither replaces the other: along a weak direction, what the map lacks misleads a wide one.
        """
        start, spread = Proposal(prediction.state.pose), spread_of(prediction, view)
        self.align_from(start, min(spread, FINE_REACH * view.voxel_size), prediction, view)
        fits_as_before = -math.inf < self._recent < self.best.log_likelihood + 0.5
        is_sure = fits_as_before and not (self.best.fit.is_weak or self.is_doubtful)
        if spread > BASIN * view.voxel_size and not is_sure:
            self.align_from(start, spread, prediction, view)

    def align_from(
        self, start: Proposal, spread: float, prediction: Prediction, view: ScanView
    ) -> None:
        """Add the pose that is reached from a `start`, which misplaces the points by `spread`."""
        search, is_found = start.verdict, bool(start.verdict and start.verdict.accepted)
        with self.watch.stage("tracking"):
            fit = align(view, self.map, prediction.state, start.pose, spread, is_found)
        slid = view.displacement(difference(fit.pose, start.pose))
        if search is not None and slid > DISTINCT * view.voxel_size:
            search = replace(search, accepted=False)  # Its verdict was on another pose.
        self._merge_duplicates(
            PoseCandidate.of(prediction, fit, search, self._recent, self._thresholds)
        )

    def search(
        self, clouds: Iterable[Frame], prediction: Prediction, wider: ScanView | None = None
    ) -> None:
        """Add the poses that the global search finds near a prediction, in one cloud of the map
        after another until no doubt is left. It looks for the scan, or for a `wider` view."""
        view = self.best.view
        deviation = math.sqrt(prediction.state.covariance[:3, :3].trace())
        deviation = deviation if wider else min(deviation, view.radius)
        window = Window(prediction.state.pose, WINDOW * view.voxel_size + SIGMAS * deviation)
        with suppress(UnusableScanError):
            for cloud in clouds:
                with self.watch.stage("search"):
                    is_thorough = wider is None and self.best.log_weight < 0
                    found = sensor_of(view.sweep).search(wider or view, cloud, window, is_thorough)
                for proposal in found:
                    self.align_from(proposal, view.voxel_size, prediction, view)
                if not self.is_doubtful:
                    return

    def recent_likelihood(self) -> float:
        """Return the mean log likelihood of the recent scans, once this one is among them."""
        latest, mean = self.best.log_likelihood, self._recent
        return latest if mean == -math.inf else mean + RECENT_WEIGHT * (latest - mean)

    def distinct(self, voxels: float = DISTINCT) -> list[PoseCandidate]:
        """Return the candidates that are more than so many voxels from each likelier one."""
        kept: list[PoseCandidate] = []
        for each in self.candidates:
            if all(each.distance_to(other) > voxels for other in kept):
                kept.append(each)
        return kept

    def verdict(self) -> Verdict:
        """Return how sure the best pose is: against its rivals, and against none of them."""
        best, *rivals = self.distinct()
        fit, num_free = best.fit, best.fit.free.shape[1]
        is_bare = num_free > 1 and fit.residuals.shows_one_plane()
        if (is_bare or num_free == best.view.axes.sum()) and best.log_weight > 0:
            return _DEGENERATE
        share = sum(math.exp(min(each.score - best.score, 0.0)) for each in rivals)
        share *= not (best.search and best.search.accepted)
        ambiguous = f"ambiguous: another pose is {share:.0%} as likely; move on, or give a prior"
        against = math.exp(min(-best.log_weight, 50)), fit.agreement.objection()
        return from_odds(against, (self._thresholds.rival_cost * share, ambiguous))

    def report(self, state: State, transform: Array) -> Registration:
        """Return the evidence for a scan's 4x4 `transform`, which has the covariance of a state."""
        best, fit, verdict = self.best, self.best.fit, self.verdict()
        accepted, reason = verdict.accepts(best.view.settings.min_confidence), verdict.reason
        if accepted:
            how = "found by a search" if best.search else "tracked from the predicted pose"
            reason = f"{fit.agreement.overlap:.0%} overlap, {how}"
        if accepted and fit.free.size:
            carried = best.free_directions()
            reason += f"; the prediction carries {carried}, which no surface constrains"
        return replace(
            next((each.search for each in self.candidates if each.search), Registration(False, "")),
            accepted=accepted,
            reason=reason,
            transform=transform,
            confidence=verdict.confidence,
            probability=math.nan,
            covariance=rotated(state.covariance[POSE, POSE] + LEAST_COVARIANCE, transform),
            overlap=fit.agreement.overlap,
            rmse=fit.residuals.rmse(),
            voxel_size=best.view.voxel_size,
            noise_bound=SIGMAS * fit.residuals.noise,
            timings={},
            iterations=fit.iterations,
            converged=fit.converged,
        )

    def _merge_duplicates(self, new: PoseCandidate) -> None:
        """Add a candidate. Of two that the scan cannot tell apart, the prior picks."""
        found = self.candidates
        for index, old in enumerate(found):
            if new.distance_to(old) < 0.5:
                searches = [each.search for each in (old, new) if each.search is not None]
                kept = max(old, new, key=lambda each: (-each.fit.free.size, each.log_prior))
                new = kept._replace(
                    log_weight=max(old.log_weight, new.log_weight),
                    search=max(searches, key=lambda each: each.accepted, default=None),
                )
                del found[index]
                break
        self.candidates = sorted([*found, new], key=lambda c: (c.log_weight <= 0, -c.score))


def spread_of(prediction: Prediction, view: ScanView) -> float:
    """Return the standard deviation of the points of a view under a prediction.

    The directions that the last scan left free do not count: nothing could be found along them.
    """
    state = prediction.state
    covariance = state.covariance[POSE, POSE]
    if state.observed is not None:
        covariance = state.observed @ covariance @ state.observed.T
    return view.displacement(np.sqrt(np.abs(covariance.diagonal())))
