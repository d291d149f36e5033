"""Hypotheses and their weights. "The scan says nothing" is one of them, with a log weight of 0."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array, rotated
from fracgm_ros.icp.degeneracy import describe_directions
from fracgm_ros.registration.result import Registration
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.alignment import FINE_REACH, ScanFit
from fracgm_ros.tracking.motion import Prediction
from fracgm_ros.tracking.sensor import Proposal, ScanView
from fracgm_ros.tracking.state import GATE, POSE, TWIST, State, difference, regular
from fracgm_ros.validation.tracked import LOCAL_MAP, LOCAL_ODDS, Standard
from fracgm_ros.validation.verdict import Verdict, degenerate, from_odds

# Hypotheses that are kept, and the least weight of one as a share of the best one's.
MOST_HYPOTHESES, LEAST_SHARE = 4, 0.005
# Voxels by which two poses must place the points apart to be rivals, and to differ at all.
DISTINCT, SAME = 4.0, 0.5
# A prediction's errors have a heavy tail: its exponent, and the most log weight that a miss costs.
TAIL, MOST_SURPRISE = 1.3, 6.0
# The log weight that a pose loses by being picked from many, rather than predicted.
PICKED = 0.7
# The log weight that a fit gains by an exact prediction; it gains half within `BASIN` voxels.
WELL_PREDICTED, BASIN = 2.0, 3.0
# A fit whose log likelihood is this far under the recent ones is likelier of something else.
UNUSUAL = 7.0
# The log weight that it costs to be at the fringe of a map.
FRINGE = 0.5
# Nothing speaks against a pose if this share of the surfaces agrees in its worst direction, and
# under the second share of its rays pass through any.
UNCONTRADICTED, FEW_CROSSING = 0.75, 0.03
# The least log weight of a pose that the global search proves, and what one that it rejects loses.
PROVEN = 2.0
# The length of the mean normal past which a scan shows one plane, and says too little to act on.
ONE_PLANE = 0.9
# The variance of an axis that is fixed. It is exact, but filters invert a covariance.
LEAST_VARIANCE = 1e-12


class Hypothesis(NamedTuple):
    """A state, and the log of its weight; the likeliest has 0."""

    state: State
    log_weight: float = 0.0


@dataclass(frozen=True, eq=False)
class ScanBelief:
    """The `state` at a sweep's `middle`, in seconds after its stamp, and its deskewed `view`."""

    state: State
    middle: float
    view: ScanView | None

    @cached_property
    def pose(self) -> Array:
        """The 4x4 pose at the stamp."""
        return self.state.pose_after(-self.middle) if self.middle else self.state.pose

    @cached_property
    def covariance(self) -> Array:
        """The 6x6 covariance of `pose`, in ROS's order and the map's axes."""
        state = self.state
        own = state.pose_covariance() + self.middle**2 * state.covariance[TWIST, TWIST]
        return rotated(own + LEAST_VARIANCE * np.eye(6), state.pose)


def mixture(hypotheses: list[Hypothesis]) -> State:
    """Return the likeliest state, with a covariance that covers the others by their weights."""
    (state, own), *others = hypotheses
    if not others:
        return state
    covariance = state.covariance.copy()
    for other, log_weight in others:
        offset = difference(state.pose, other.pose)
        covariance[POSE, POSE] += math.exp(log_weight - own) * np.outer(offset, offset)
    return replace(state, covariance=covariance)


class TrackedPose(NamedTuple):
    """A scan aligned from one start.

    Attributes:
        log_odds: that the fit is right, by the scan and the map alone.
        log_likelihood: of the fit, beside others of the same scan.
        log_prior: what the prediction, and the hypothesis behind it, add to that.
        log_weight: against the hypothesis that the scan says nothing.
        verdict: the global search's, if that proposed the start.
    """

    prediction: Prediction
    view: ScanView
    fit: ScanFit
    log_odds: float
    log_likelihood: float
    log_prior: float
    log_weight: float
    verdict: Registration | None

    @classmethod
    def of(
        cls,
        prediction: Prediction,
        view: ScanView,
        fit: ScanFit,
        start: Proposal | None,
        usual: float,
        standard: Standard = LOCAL_MAP,
    ) -> TrackedPose:
        """Weigh a fit that began at `start`, or else at the prediction.

        `usual` is the log likelihood of the recent scans.
        """
        odds, likelihood = map(fit.agreement.weighed, (standard.odds, standard.ranking))
        size = fit.residuals.index.voxel_size
        prior = log_prior(prediction, view, fit.error[POSE], fit.observed.diagonal(), size)
        prior += prediction.log_weight - PICKED * bool(start)
        weight = min(odds - standard.least_log_odds, likelihood - usual + UNUSUAL)
        weight += max(prior, -standard.failure)
        # A map may hold little of what is seen. That little counts if the pose was expected.
        weight = max(weight, fit.agreement.weighed(LOCAL_ODDS) + prior - FRINGE)
        # A leap past all that the scan sees is no tracked step: only the global search proves one.
        leaps = (fit.pose[:3, 3] - s.pose[:3, 3] for s in (prediction.state, prediction.origin))
        if fit.is_surprising and min(math.hypot(*leap) for leap in leaps) > view.radius:
            weight = min(weight, 0.0)
        verdict = None if start is None else start.verdict
        if start is not None and verdict is not None:
            has_stayed = view.displacement(difference(fit.pose, start.pose)) < DISTINCT * size
            verdict = replace(verdict, accepted=verdict.accepted and has_stayed)
            weight = max(weight, PROVEN) if verdict.accepted else weight - PROVEN
            prior = max(prior, -standard.failure) if verdict.accepted else prior
        return cls(prediction, view, fit, odds, likelihood, prior, weight, verdict)

    @property
    def score(self) -> float:
        """What ranks it among the other poses of the same scan."""
        return self.log_likelihood + self.log_prior

    @property
    def is_as_expected(self) -> bool:
        """Whether it is where an exact prediction put it, and nothing there speaks against it."""
        agreement = self.fit.agreement
        is_clear = agreement.worst > UNCONTRADICTED and agreement.crossing < FEW_CROSSING
        return is_clear and self.log_prior > WELL_PREDICTED / 2 and self.log_weight > 0

    def state(self) -> State:
        """Return the prediction, corrected by the fit."""
        fit = self.fit
        return self.prediction.state.corrected(fit.pose, fit.error, fit.information, fit.observed)

    def distance_to(self, other: TrackedPose) -> float:
        """Return the voxels between two poses, along the directions that either measures."""
        observed = min(self.fit, other.fit, key=lambda fit: fit.free.size).observed
        offset = observed @ difference(self.fit.pose, other.fit.pose)
        return self.view.displacement(offset) / self.fit.residuals.index.voxel_size


def log_prior(
    prediction: Prediction, view: ScanView, error: Array, observed: Array, voxel_size: float
) -> float:
    """Return the log weight of a pose `error` (6,) from a prediction; `observed` axes are 1."""
    covariance = prediction.state.covariance[POSE, POSE]
    deviation = view.displacement(np.sqrt(covariance.diagonal()) * observed)
    spread = math.hypot(deviation, view.displacement(error)) / (BASIN * voxel_size)
    surprise = float(error @ np.linalg.solve(regular(covariance), error))
    return WELL_PREDICTED / (1 + spread**2) - min(TAIL * math.log1p(surprise / GATE), MOST_SURPRISE)


def with_another(found: list[TrackedPose], new: TrackedPose) -> list[TrackedPose]:
    """Return poses, likeliest first. Of two that the scan cannot tell apart, the prior picks."""
    for index, old in enumerate(found):
        if new.distance_to(old) < SAME:
            kept = max(old, new, key=lambda each: each.log_prior)
            verdicts = [each.verdict for each in (old, new) if each.verdict is not None]
            weight = max(old.log_weight, new.log_weight)
            new = kept._replace(
                log_weight=weight, verdict=max(verdicts, key=lambda v: v.accepted, default=None)
            )
            found = found[:index] + found[index + 1 :]
            break
    return sorted([*found, new], key=lambda each: (each.log_weight <= 0, -each.score))


class Posterior(NamedTuple):
    """The `best` candidate of a scan, the `verdict` on it, and the `hypotheses` to go on with.

    `search` is the verdict of the global search, if that ran.
    """

    best: TrackedPose
    verdict: Verdict
    accepted: bool
    hypotheses: list[Hypothesis]
    search: Registration | None

    @property
    def is_informative(self) -> bool:
        """Whether the scan has changed the hypotheses, even if it left several."""
        return self.best.log_weight > 0 and not self.verdict.degenerate


def weigh_up(
    found: list[TrackedPose],
    predicted: Prediction,
    settings: Settings,
    standard: Standard = LOCAL_MAP,
) -> Posterior:
    """Take poses, likeliest first. If none beats `predicted`, that stays the belief."""
    # A look-alike may hold more of the scan, but what a map lacks is no evidence against a pose.
    if any(pose.is_as_expected for pose in found):
        found = [pose for pose in found if pose.log_prior > -MOST_SURPRISE / 2]
    # A pose beyond the alignment's reach goes on, so that its evidence can add up over scans.
    distinct, rivals = _apart(found, FINE_REACH), _apart(found, DISTINCT)
    best = distinct[0]
    shares, rival_shares = (
        [math.exp(min(each.score - best.score, 0.0)) for each in poses]
        for poses in (distinct, rivals)
    )
    verdict = _verdict(best, sum(rival_shares[1:]), standard)
    accepted = verdict.accepts(settings.min_confidence)
    hypotheses = [
        Hypothesis(each.state(), math.log(share))
        for each, share in zip(distinct[:MOST_HYPOTHESES], shares, strict=False)
        if share > LEAST_SHARE and (each.log_weight > 0 or (accepted and each is best))
    ]
    if verdict.degenerate or not hypotheses:
        hypotheses = [Hypothesis(predicted.state)]
    searches = [each.verdict for each in found if each.verdict is not None]
    return Posterior(best, verdict, accepted, hypotheses, searches[0] if searches else None)


def _apart(poses: list[TrackedPose], voxels: float) -> list[TrackedPose]:
    """Return the poses that are more than so many voxels from each likelier one."""
    kept: list[TrackedPose] = []
    for pose in poses:
        if all(pose.distance_to(other) > voxels for other in kept):
            kept.append(pose)
    return kept


def _verdict(best: TrackedPose, rival_share: float, standard: Standard) -> Verdict:
    fit = best.fit
    is_bare = (
        fit.num_weak >= 3
        and fit.residuals.mean_normal() > ONE_PLANE
        and fit.agreement.coverage > 0.5
    )
    if (fit.free.shape[1] == best.view.axes.sum() and best.log_weight > 0) or is_bare:
        return degenerate("the scan shows one plane at most; include surfaces that face other ways")
    ambiguous = f"ambiguous: another pose is {rival_share:.0%} as likely; move on, or give a prior"
    against = math.exp(min(-best.log_weight, 50.0))
    return from_odds(
        (against, fit.agreement.objection()), (standard.rival_cost * rival_share, ambiguous)
    )


def free_directions(candidate: TrackedPose) -> str:
    """Return in words, and in the map's axes, the motions of which the scan says nothing."""
    free, rotation = candidate.fit.free, candidate.fit.pose[:3, :3]
    return describe_directions(np.vstack([rotation @ free[:3], rotation @ free[3:]]))
