"""Where one scan is: at the tracked pose if that is certain, or else where the search finds it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array, invert
from fracgm_ros.icp.pair import DISTINCT_POSES
from fracgm_ros.odometry.estimate import PoseEstimate, Prediction, search_for, track_from
from fracgm_ros.odometry.motion import separation
from fracgm_ros.odometry.planar_step import AMPLE_OVERLAP, search_planar
from fracgm_ros.odometry.prediction import FIRM_CONSTRAINT
from fracgm_ros.odometry.recent_steps import RecentSteps
from fracgm_ros.registration.clouds import CERTAIN
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.validation.ranking import AMPLE_SUPPORT

# A pose needs so many times the score of one that a likelier guess leads to.
CLEARLY_BETTER = 1.25
_EITHER_WAY_ROUND = "ambiguous: the scan fits the other way round too; turn more slowly here"


def track(
    scan: Scan, prediction: Prediction, recent: RecentSteps, settings: Settings
) -> PoseEstimate:
    """Align the scan from the likeliest guess, and from the others unless that is certain.

    `settings` must name a voxel size.
    """
    first, *others = prediction.guesses
    best = track_from(first, prediction, scan, settings)
    if is_certain(best, prediction, recent, settings):
        return best
    # On the coarse levels, something large that moves nearby can pull the pose along.
    if not (scan.is_2d or _is_near(best, prediction.pose, settings, voxels=1.0)):
        best = _likelier(track_from(first, prediction, scan, settings, level=0), best)
    for guess in others:
        best = _likelier(best, track_from(guess, prediction, scan, settings))
    return best


def validate_or_search(
    tracked: PoseEstimate,
    prediction: Prediction,
    recent: RecentSteps,
    settings: Settings,
    watch: Stopwatch,
) -> PoseEstimate | Registration:
    """Return the scan's estimate, or the rejection. `settings` must name a voxel size."""
    # Before a speed is known, only firm shapes prove that the scan is not merely lying on itself.
    weakest = np.linalg.eigvalsh(tracked.constraint)[0]
    is_expected = prediction.is_timely and (prediction.is_informed or weakest > 3 * FIRM_CONSTRAINT)
    # A 2D scan shows too little to prove a pose that was not predicted, or hardly fits the map.
    if tracked.scan.is_2d and prediction.is_in_saved_map:
        is_expected &= tracked.quality.fitting > AMPLE_OVERLAP
    if is_expected and is_certain(tracked, prediction, recent, settings, tracked.scan.is_2d):
        return tracked

    if tracked.scan.is_2d:
        return search_planar(tracked, prediction, settings, watch)
    is_plausible = _is_plausible(tracked, prediction, recent, settings)
    # To beat a plausible pose, another must be so good that the cheap rounds find it.
    searched = search_for(tracked.scan, prediction, not is_plausible, settings, watch)
    if isinstance(searched, Registration):
        return tracked if is_plausible else searched
    is_same = _is_near(searched, tracked.pose, settings)
    if is_plausible and (is_same or _likelier(tracked, searched) is tracked):
        # Of poses that the scan cannot tell apart, the predicted one is likeliest.
        return searched if is_same and searched.registration.accepted else tracked
    is_flip = prediction.is_flip(searched.pose)
    if not searched.registration.accepted:
        # A direction that the search found free may be one that the prediction can carry.
        guess = prediction.guesses[0]._replace(start=invert(prediction.last.pose) @ searched.pose)
        carried = track_from(guess, prediction, tracked.scan, settings, level=0)
        is_proven = (
            carried.num_degenerate and len(searched.registration.inliers) > AMPLE_SUPPORT / 2
        )
        is_usual = recent.fits_as_well(carried.quality) and recent.is_as_clear(carried.quality)
        is_found = is_proven and is_usual and carried.is_anchored and not is_flip
        return carried if is_found else searched.registration
    if is_flip and (searched.num_degenerate or searched.registration.confidence < CERTAIN):
        return replace(searched.registration, accepted=False, reason=_EITHER_WAY_ROUND)
    return searched


def _likelier(expected: PoseEstimate, other: PoseEstimate) -> PoseEstimate:
    return other if other.quality.score > CLEARLY_BETTER * expected.quality.score else expected


def _is_near(
    estimate: PoseEstimate, pose: Array, settings: Settings, voxels: float = DISTINCT_POSES / 2
) -> bool:
    radius = estimate.scan.pyramid(settings.voxel_size).radius
    return separation(estimate.pose, pose, radius) < voxels * settings.voxel_size


def _is_as_predicted(estimate: PoseEstimate, prediction: Prediction, settings: Settings) -> bool:
    poses = (prediction.last.pose @ guess.start for guess in prediction.guesses)
    return any(_is_near(estimate, pose, settings) for pose in poses)


def _is_plausible(
    estimate: PoseEstimate, prediction: Prediction, recent: RecentSteps, settings: Settings
) -> bool:
    """Where the pose is as predicted, free-space violations are things that move."""
    quality = estimate.quality
    is_clear = recent.is_as_clear(quality) or _is_as_predicted(estimate, prediction, settings)
    fits = estimate.registration.accepted and recent.fits_as_well(quality)
    return estimate.is_anchored and fits and is_clear


def is_certain(
    estimate: PoseEstimate,
    prediction: Prediction,
    recent: RecentSteps,
    settings: Settings,
    only_as_predicted: bool = False,
) -> bool:
    """Return whether nothing speaks against a tracked pose, so that it needs no search."""
    as_predicted = _is_as_predicted(estimate, prediction, settings)
    if only_as_predicted and not as_predicted:
        return False
    # A direction that has just become degenerate may be constrained elsewhere than predicted.
    constrained = estimate.num_degenerate <= (recent.num_degenerate if as_predicted else 0)
    is_clear = recent.is_as_clear(estimate.quality)
    return constrained and is_clear and _is_plausible(estimate, prediction, recent, settings)
