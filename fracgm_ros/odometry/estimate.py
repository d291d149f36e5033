"""The pose of one scan on a reference frame: tracked from a prediction, or searched for."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.geometry import Array, invert, rigid
from fracgm_ros.icp.pair import FINE_SAMPLES, CloudPair
from fracgm_ros.odometry.local_map import Frame
from fracgm_ros.registration.clouds import register_scans
from fracgm_ros.registration.local import align_from
from fracgm_ros.registration.result import Registration, Stopwatch, from_alignment
from fracgm_ros.settings import Settings
from fracgm_ros.validation.local import FitQuality, measure_quality, validate_free_space

# The level on which a prediction is first aligned: it reaches four to eight voxels.
PREDICTION_LEVEL = 4
# A reference that is in range of less of the scan than this cannot prove a pose without a search.
MIN_COVERAGE = 0.5
# Length of the mean normal past which a scan shows one plane, which says too little.
ONE_PLANE = 0.9


class PoseEstimate(NamedTuple):
    """A scan aligned to a reference frame."""

    scan: Scan
    reference: Frame
    registration: Registration  # its transform is T_reference_scan
    quality: FitQuality
    constraint: Array  # 3x3 sum of n n^T over the inliers, in the scan's frame
    num_degenerate: int  # directions that no surface constrains
    degenerate_directions: str  # those in words
    is_anchored: bool  # whether the reference constrains enough for a prediction to do the rest

    @property
    def pose(self) -> Array:
        """The 4x4 ``T_odom_scan``."""
        pose: Array = self.reference.pose @ self.registration.transform
        return pose


class Prediction(NamedTuple):
    """The expected 4x4 ``T_odom_scan``, and the frames to compare the scan with."""

    pose: Array
    seconds: float  # since the last accepted scan
    keyframe: Frame
    last: Frame


def align_to(
    frame: Frame, scan: Scan, start: Array, prior: Array, level: int, settings: Settings
) -> PoseEstimate:
    """Align a scan to a frame from the 4x4 ``T_odom_scan`` `start`; see `align_from`.

    `settings` must name a voxel size. Raises UnusableScanError.
    """
    pair = CloudPair(scan.pyramid(settings.voxel_size), frame.scan.pyramid(settings.voxel_size))
    T_frame_odom = invert(frame.pose)
    alignment = align_from(pair, T_frame_odom @ start, T_frame_odom @ prior, level, settings)
    quality, count = measure_quality(alignment), alignment.degeneracy.num_degenerate
    summary = f"{quality.overlap:.0%} overlap, tracked from the predicted pose"
    verdict = validate_free_space(quality)
    rotation, normals = alignment.transform[:3, :3], alignment.measured.hessians[0, :3, :3]
    # A corridor leaves one direction free, and three if the lidar sees only its walls.
    mean_normal = pair.source.surfels[:, 3:].mean(axis=0) if count == 3 else 0 * rotation[0]
    too_free = count > 3 or mean_normal @ mean_normal > ONE_PLANE**2
    return PoseEstimate(
        scan,
        frame,
        from_alignment(alignment, verdict, quality.overlap, summary, settings),
        quality,
        pair.stride(FINE_SAMPLES) * rotation.T @ normals @ rotation,
        count,
        alignment.degeneracy.describe(count) if count else "",
        is_anchored=pair.signed and quality.coverage >= MIN_COVERAGE and not too_free,
    )


def track_from(prediction: Prediction, scan: Scan, settings: Settings) -> PoseEstimate:
    """Align the scan to the keyframe, from the predicted pose."""
    # A robot keeps its speed in a degenerate direction, but it does not go on pitching.
    prior = rigid(prediction.last.pose[:3, :3], prediction.pose[:3, 3])
    return align_to(prediction.keyframe, scan, prediction.pose, prior, PREDICTION_LEVEL, settings)


def search_for(
    scan: Scan, prediction: Prediction, settings: Settings, watch: Stopwatch
) -> PoseEstimate | Registration:
    """Register the scan to the last one, then align it to the keyframe; or return the rejection."""
    keyframe, target = prediction.keyframe, prediction.last
    if len(target.scan.points) < len(keyframe.scan.points) / 2:  # A fragment of a sweep.
        target = keyframe
    result = register_scans(scan, target.scan, settings, invert(target.pose) @ prediction.pose)
    if not result.accepted:
        return result
    pose = target.pose @ result.transform
    # The search knows no more than the prediction about a degenerate translation.
    prior = rigid(pose[:3, :3], prediction.pose[:3, 3])
    with watch.stage("tracking"):
        for reference in (keyframe,) if target is keyframe else (keyframe, target):
            found = align_to(reference, scan, pose, prior, 0, settings)
            if found.is_anchored:
                return with_verdict_of(result, found)
    return found._replace(registration=result, num_degenerate=0)


def with_verdict_of(verdict: Registration, estimate: PoseEstimate) -> PoseEstimate:
    """Return an estimate with its own pose, and the verdict and matches that led to it."""
    names = "transform", "covariance", "overlap", "rmse", "iterations", "converged"
    own = {name: getattr(estimate.registration, name) for name in names}
    return estimate._replace(registration=replace(verdict, **own))
