"""Where one scan is: at the tracked pose if that is certain, or else where the search finds it."""

from __future__ import annotations

from dataclasses import replace

from fracgm_ros.geometry import pose_error
from fracgm_ros.icp.pair import DISTINCT_POSES
from fracgm_ros.odometry.estimate import PoseEstimate, Prediction, search_for
from fracgm_ros.odometry.motion import separation
from fracgm_ros.odometry.recent_steps import RecentSteps
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.settings import Settings

# Seconds. After a longer gap the robot may be anywhere, and there is time to search.
MAX_PREDICTED_INTERVAL = 0.35
# Degrees. A corridor looks the same both ways: a larger rotation in one is more likely a flip.
MAX_CORRIDOR_ROTATION = 90.0
_EITHER_WAY_ROUND = (
    "ambiguous: the scan fits a corridor the other way round; turn more slowly in it"
)


def validate_or_search(
    tracked: PoseEstimate,
    prediction: Prediction,
    recent: RecentSteps,
    settings: Settings,
    watch: Stopwatch,
) -> PoseEstimate | Registration:
    """Return the scan's estimate, or the rejection. `settings` must name a voxel size."""
    radius = tracked.scan.pyramid(settings.voxel_size).radius
    distance = separation(tracked.pose, prediction.pose, radius)
    as_predicted = distance < DISTINCT_POSES / 2 * settings.voxel_size
    plausible = (
        tracked.registration.accepted
        and tracked.is_anchored
        and recent.fits_as_usual(tracked.quality, as_predicted)
    )
    # A direction that has just become degenerate may be constrained elsewhere than predicted.
    constrained = tracked.num_degenerate <= (recent.num_degenerate if as_predicted else 0)
    if plausible and constrained and prediction.seconds <= MAX_PREDICTED_INTERVAL:
        return tracked

    searched = search_for(tracked.scan, prediction, settings, watch)
    if isinstance(searched, PoseEstimate) and not searched.num_degenerate:
        return searched
    if plausible:  # Of poses that the search cannot tell apart, the predicted one is likeliest.
        return tracked
    if isinstance(searched, Registration):
        return searched
    if pose_error(searched.pose, prediction.pose)[0] > MAX_CORRIDOR_ROTATION:
        return replace(searched.registration, accepted=False, reason=_EITHER_WAY_ROUND)
    return searched
