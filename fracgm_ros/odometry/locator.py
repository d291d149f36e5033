"""Where one scan is: at the prediction if that is certain, or else wherever the search finds it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array, invert, pose_error, rigid
from fracgm_ros.odometry.local_map import Frame
from fracgm_ros.odometry.motion import separation
from fracgm_ros.registration.clouds import register_scans
from fracgm_ros.registration.local import Alignment, align
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.validation.tracking import RecentSteps, confidence_in, is_anchored

# Seconds. After a longer gap the robot may be anywhere, and there is time to search.
MAX_PREDICTED_INTERVAL = 0.35
# The level on which a prediction is first refined: it reaches four to eight voxels.
REACH_LEVEL = 4
# Voxels by which a result may differ from a pose and still bear it out.
CLOSE = 2.0
# Degrees. A corridor looks the same both ways: a larger turn in one is more likely a flip.
MAX_FREE_TURN = 90.0
_EITHER_WAY_ROUND = (
    "ambiguous: the scan fits a corridor the other way round; turn more slowly in it"
)


class Fix(NamedTuple):
    """A scan placed on a reference frame, and the verdict that vouches for it."""

    scan: Scan
    reference: Frame
    alignment: Alignment
    verdict: Registration

    @property
    def pose(self) -> Array:
        """The 4x4 ``T_odom_scan``."""
        pose: Array = self.reference.pose @ self.alignment.transform
        return pose


class Prediction(NamedTuple):
    """The expected 4x4 ``T_odom_scan``, and the frames to compare the scan with."""

    pose: Array
    seconds: float  # since the last accepted scan
    keyframe: Frame
    last: Frame


def locate(
    scan: Scan, prediction: Prediction, recent: RecentSteps, settings: Settings, watch: Stopwatch
) -> Fix | Registration:
    """Return the scan's fix, or the rejection. `settings` must name a voxel size.

    Raises UnusableScanError.
    """
    with watch.stage("tracking"):
        guess = _track(scan, prediction, settings.voxel_size)
    cloud, found = scan.pyramid(settings.voxel_size), guess.alignment
    predicted = separation(guess.pose, prediction.pose, cloud.radius) < CLOSE * cloud.voxel_size
    sound = (
        recent.is_sound(found, predicted)
        and is_anchored(found, cloud)
        and guess.verdict.confidence >= settings.min_confidence
    )
    # What has just come free may be held by a shape that lies elsewhere than predicted.
    held = found.free <= (recent.free if predicted else 0)
    if sound and held and prediction.seconds <= MAX_PREDICTED_INTERVAL:
        return guess

    searched = _search(scan, prediction, settings, watch)
    if isinstance(searched, Fix) and not searched.alignment.free:
        return searched
    if sound:  # Of poses that the search cannot tell apart, the predicted one is likeliest.
        return guess
    if isinstance(searched, Fix) and pose_error(searched.pose, prediction.pose)[0] > MAX_FREE_TURN:
        return replace(searched.verdict, accepted=False, reason=_EITHER_WAY_ROUND)
    return searched


def _track(scan: Scan, prediction: Prediction, voxel_size: float) -> Fix:
    """Refine the predicted pose on the keyframe."""
    keyframe = prediction.keyframe
    # A robot keeps its speed in a free direction, but it does not go on pitching.
    prior = rigid(prediction.last.pose[:3, :3], prediction.pose[:3, 3])
    found = _align_on(keyframe, scan.pyramid(voxel_size), prediction.pose, prior, REACH_LEVEL)
    reason = f"{found.overlap:.0%} overlap, tracked from the predicted pose"
    verdict = Registration(True, reason, confidence=confidence_in(found), voxel_size=voxel_size)
    return Fix(scan, keyframe, found, verdict)


def _search(
    scan: Scan, prediction: Prediction, settings: Settings, watch: Stopwatch
) -> Fix | Registration:
    """Search for the scan in the last one, then refine on the keyframe, or failing that there."""
    keyframe, target, voxel_size = prediction.keyframe, prediction.last, settings.voxel_size
    if len(target.scan.points) < len(keyframe.scan.points) / 2:  # A fragment of a sweep.
        target = keyframe
    result = register_scans(scan, target.scan, settings, invert(target.pose) @ prediction.pose)
    if not result.accepted:
        return result
    pose, cloud = target.pose @ result.transform, scan.pyramid(voxel_size)
    # The search knows no more than the prediction about a shift that nothing holds.
    prior = rigid(pose[:3, :3], prediction.pose[:3, 3])
    with watch.stage("tracking"):
        for reference in (keyframe,) if target is keyframe else (keyframe, target):
            found = _align_on(reference, cloud, pose, prior, level=0)
            if is_anchored(found, cloud):
                return Fix(scan, reference, found, result)
    found = found._replace(transform=result.transform, covariance=result.covariance, free=0)
    return Fix(scan, target, found, result)


def _align_on(frame: Frame, cloud: Pyramid, start: Array, prior: Array, level: int) -> Alignment:
    """Call `align` with poses that are given in the odometry frame."""
    reference, T_frame_odom = frame.scan.pyramid(cloud.voxel_size), invert(frame.pose)
    return align(cloud, reference, T_frame_odom @ start, T_frame_odom @ prior, level)
