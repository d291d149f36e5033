"""The pose of one scan on a reference frame: tracked from a guess, or searched for."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.scan import Scan
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import Array, invert, pose_error, rigid
from fracgm_ros.icp.degeneracy import DEGENERATE_INFORMATION
from fracgm_ros.icp.pair import DISTINCT_POSES, FINE_SAMPLES, CloudPair
from fracgm_ros.odometry.local_map import Frame
from fracgm_ros.odometry.prediction import Guess
from fracgm_ros.registration.clouds import register_scans
from fracgm_ros.registration.local import align_from
from fracgm_ros.registration.result import Registration, Stopwatch, from_alignment
from fracgm_ros.settings import Settings
from fracgm_ros.validation.local import FitQuality, measure_quality, validate_predicted

# The level on which a prediction is first aligned: it reaches four to eight voxels.
PREDICTION_LEVEL = 4
# A reference that is in range of less of the scan than this cannot prove a pose without a search.
MIN_COVERAGE = 0.4
# Length of the mean normal past which a scan shows one plane, which says too little.
ONE_PLANE = 0.9
# Degrees. Roads and corridors look the same both ways: a larger turn is more likely a flip.
MAX_UNEXPECTED_ROTATION = 90.0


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
    """What is expected of a scan, and the frames to compare it with."""

    guesses: list[Guess]  # likeliest first
    seconds: float  # since the last accepted scan
    is_informed: bool  # whether a measured velocity or a prior stands behind the first guess
    is_timely: bool  # whether no gap has passed in which the robot may have gone anywhere
    is_in_saved_map: bool  # whether only a pose on the model counts
    model: Frame
    last: Frame

    @property
    def pose(self) -> Array:
        """The likeliest 4x4 ``T_odom_scan``."""
        pose: Array = self.last.pose @ self.guesses[0].start
        return pose

    def is_flip(self, pose: Array) -> bool:
        """Return whether a 4x4 ``T_odom_scan`` faces the other way."""
        return pose_error(pose, self.pose)[0] > MAX_UNEXPECTED_ROTATION


def prepare_for_tracking(scan: Scan, model: Scan, settings: Settings) -> None:
    """Compute what the alignment will ask of a scan, beside what it will ask of a new model."""

    def prepare(cloud: Scan, levels: range) -> None:
        pyramid = cloud.pyramid(settings.voxel_size)
        pyramid.range_image()
        for level in levels:
            pyramid.index(level)

    tasks = [
        partial(prepare, model, range(0, PREDICTION_LEVEL + 1, 2)),
        partial(prepare, scan, range(0)),
    ]
    run_all(tasks, settings.threads)


def align_to(
    frame: Frame,
    scan: Scan,
    start: Array,
    prior: Array | None,
    level: int,
    settings: Settings,
    knows_rotation: bool = True,
) -> PoseEstimate:
    """Align a scan to a frame from the 4x4 ``T_odom_scan`` `start`.

    For `prior` and `knows_rotation`, see `Alignment.carried`. `settings` must name a voxel size.
    Raises UnusableScanError.
    """
    source, target = scan.pyramid(settings.voxel_size), frame.scan.pyramid(settings.voxel_size)
    pair = CloudPair(source, target, motion=settings.motion)
    T_frame_odom = invert(frame.pose)
    alignment = align_from(pair, T_frame_odom @ start, level, settings)
    if prior is not None:
        alignment = alignment.carried(T_frame_odom @ prior, knows_rotation)
    quality, count = measure_quality(alignment), alignment.degeneracy.num_degenerate
    summary = f"{quality.overlap:.0%} overlap, tracked from the predicted pose"
    rotation, normals = alignment.transform[:3, :3], alignment.measured.hessians[0, :3, :3]
    # A corridor leaves one direction free, and three if the lidar sees only its walls.
    mean_normal = pair.source.surfels[:, 3:].mean(axis=0) if count == 3 else 0 * rotation[0]
    too_free = count > 3 or mean_normal @ mean_normal > ONE_PLANE**2
    too_free |= count == len(alignment.degeneracy.information)
    # What stands in the reference's free space has come since, and hides some of it.
    is_covered = quality.coverage >= MIN_COVERAGE * (1 - min(quality.intruding, 0.5))
    return PoseEstimate(
        scan,
        frame,
        from_alignment(alignment, validate_predicted(quality), quality.overlap, summary, settings),
        quality,
        pair.stride(FINE_SAMPLES) * rotation.T @ normals @ rotation,
        count,
        alignment.degeneracy.describe(count) if count else "",
        is_anchored=pair.source.viewpoint is not None and is_covered and not too_free,
    )


def track_from(
    guess: Guess,
    prediction: Prediction,
    scan: Scan,
    settings: Settings,
    level: int = PREDICTION_LEVEL,
) -> PoseEstimate:
    """Align the scan to the model, from one guess."""
    start, carried = prediction.last.pose @ guess.start, prediction.last.pose @ guess.carried
    # A 2D scan has no ring artefacts, so even a weak constraint counts. A degenerate translation
    # is carried only by a prior, or where ICP has merely followed noise.
    if scan.is_2d:
        estimate = align_to(prediction.model, scan, start, None, level, settings)
        is_free = estimate.degenerate_directions.startswith("translation")
        if not (is_free and (guess.is_prior or _has_only_wandered(estimate, carried, settings))):
            return estimate
        start, carried, level = estimate.pose, rigid(estimate.pose[:3, :3], carried[:3, 3]), 0
    return align_to(prediction.model, scan, start, carried, level, settings, guess.is_prior)


def _has_only_wandered(estimate: PoseEstimate, predicted: Array, settings: Settings) -> bool:
    """Return whether only noise has moved a 2D scan from the prediction, along bare walls."""
    _, along, across = np.linalg.eigvalsh(estimate.constraint)
    distance = math.dist(estimate.pose[:3, 3], predicted[:3, 3]) / settings.voxel_size
    return bool(along < DEGENERATE_INFORMATION * across and distance < DISTINCT_POSES / 2)


def search_for(
    scan: Scan, prediction: Prediction, thorough: bool, settings: Settings, watch: Stopwatch
) -> PoseEstimate | Registration:
    """Register the scan to the last one or the model, then align it to the model.

    The estimate may be a rejected one. Without any pose, the rejection is returned.
    """
    model, last = prediction.model, prediction.last
    found = []
    for target in (last,) if last.scan is model.scan else (last, model):
        guess = invert(target.pose) @ prediction.pose
        result = register_scans(scan, target.scan, settings, guess, thorough=thorough)
        found.append((result, target))
        if result.accepted or not thorough:
            break
    result, target = max(found, key=lambda each: (each[0].accepted, each[0].overlap))
    if not result.overlap:
        return result
    pose = target.pose @ result.transform
    # The search knows no more than the prediction about a degenerate translation.
    prior = rigid(pose[:3, :3], (last.pose @ prediction.guesses[0].carried)[:3, 3])
    with watch.stage("tracking"):
        on_model = align_to(model, scan, pose, prior, 2, settings, knows_rotation=False)
    if prediction.is_in_saved_map and not (on_model.is_anchored and on_model.registration.accepted):
        return Registration(False, "the scan does not fit the map here; it may have left the map")
    if on_model.is_anchored or not result.accepted:
        return with_verdict_of(result, on_model)
    return on_model._replace(reference=target, registration=result, num_degenerate=0)


def with_verdict_of(verdict: Registration, estimate: PoseEstimate) -> PoseEstimate:
    """Return an estimate with its own pose, and the verdict and matches that led to it."""
    names = "transform", "covariance", "overlap", "rmse", "iterations", "converged"
    own = {name: getattr(estimate.registration, name) for name in names}
    return estimate._replace(registration=replace(verdict, **own))
