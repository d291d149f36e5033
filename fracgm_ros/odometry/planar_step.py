"""The step of a 2D scan that is not where it was predicted: every pose within reach is tried."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, invert
from fracgm_ros.icp.pair import DISTINCT_POSES, CloudPair
from fracgm_ros.odometry.estimate import PoseEstimate, Prediction, track_from
from fracgm_ros.odometry.local_map import Frame
from fracgm_ros.odometry.motion import separation
from fracgm_ros.registration.planar.search import PlanarSearch
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.registration.search import ROUNDS
from fracgm_ros.registration.window import Window
from fracgm_ros.settings import Settings
from fracgm_ros.validation.clouds import REASONS, VETO_POWER
from fracgm_ros.validation.local import FitQuality
from fracgm_ros.validation.verdict import from_odds

# Voxels by which a step usually misses the prediction: without a prior, and with one. A pose's
# score is halved at that distance, and none is sought at more than so many times as far.
USUAL_MISS, USUAL_PRIOR_MISS, REACH = 15.0, 6.0, 4.0
# Poses of each search that are aligned to the model.
POSES = 3
# What speaks for a step, as (weight, floor, value at even odds). The logarithms add up to the log
# odds; they are fitted on real logs, with scans of other buildings mixed in.
COVERAGE, INLIER_RATIO, WEAKEST = (3.9, 0.01, 0.5), (0.9, 0.01, 0.6), (1.9, 1.0, 6.5)
VIOLATIONS, SCORE_RATIO = (-1.4, 0.02, 0.2), (-1.6, 0.1, 0.3)
# A second-best pose with this share of the best one's score vetoes it.
TIE = 0.9
# In a saved map, a pose with a sixth less overlap than another has half its score.
OVERLAP_POWER = 4
# A saved map holds all that is seen. So much of a scan must lie on it.
MIN_OVERLAP_WITH_MAP = 0.3
# And so much, if it faces the other way than predicted, or is to do without a search.
AMPLE_OVERLAP = 0.55


def search_planar(
    tracked: PoseEstimate, prediction: Prediction, settings: Settings, watch: Stopwatch
) -> PoseEstimate | Registration:
    """Return the likeliest estimate, by fit and by distance from the prediction, or why not."""
    scan, guess, last = tracked.scan, prediction.guesses[0], prediction.last
    radius, model = scan.pyramid(settings.voxel_size).radius, prediction.model
    # Without a prior the robot may as well have stopped.
    expected = [prediction.pose[:3, 3]] + ([] if guess.is_prior else [last.pose[:3, 3]])
    miss = (USUAL_PRIOR_MISS if guess.is_prior else USUAL_MISS) * settings.voxel_size
    window = Window(prediction.pose, REACH * miss + math.dist(expected[0], expected[-1]))

    def differs(pose: Array, other: PoseEstimate) -> bool:
        return separation(pose, other.pose, radius) > DISTINCT_POSES * settings.voxel_size

    def score(estimate: PoseEstimate) -> float:
        distance = min(math.dist(estimate.pose[:3, 3], place) for place in expected)
        return _fit_score(estimate.quality, prediction) / (1 + (distance / miss) ** 2)

    found = [tracked]
    for target in (last,) if last.scan is model.scan else (last, model):
        for pose in _best_poses(tracked, target, window, settings, watch):
            if all(differs(pose, other) for other in found[1:]):
                with watch.stage("tracking"):
                    start = guess._replace(start=invert(last.pose) @ pose)
                    found.append(track_from(start, prediction, scan, settings, level=0))
    # Of poses that differ only where nothing constrains them, the predicted one is likeliest.
    best = max(found, key=score)
    if best.num_degenerate and tracked.num_degenerate and _slides_to(best, tracked):
        return _judged(tracked, 0.0, prediction, settings)
    second = max((score(other) for other in found if differs(other.pose, best)), default=0.0)
    return _judged(best, second / (score(best) or 1.0), prediction, settings)


def _fit_score(quality: FitQuality, prediction: Prediction) -> float:
    """Rank poses in a saved map by overlap, as stale map points violate free space anyway."""
    if prediction.is_in_saved_map:
        return quality.fitting**OVERLAP_POWER / (1 + quality.violations)
    return quality.score * quality.coverage


def _slides_to(estimate: PoseEstimate, other: PoseEstimate) -> bool:
    """Return whether two poses face the same way, or opposite ways, and fit about as well."""
    is_parallel = abs(float(estimate.pose[:3, 0] @ other.pose[:3, 0])) > math.cos(math.radians(2))
    return is_parallel and other.quality.inlier_ratio > 0.9 * estimate.quality.inlier_ratio


def _judged(
    estimate: PoseEstimate, score_ratio: float, prediction: Prediction, settings: Settings
) -> PoseEstimate | Registration:
    quality = estimate.quality
    overlap = quality.fitting
    weakest = np.linalg.eigvalsh(estimate.constraint)[1]
    reasons = {
        "overlap": REASONS["overlap"].format(overlap=overlap),
        "violations": REASONS["violations"].format(violations=100 * quality.violations),
        "ratio": f"ambiguous: the second-best pose fits {score_ratio:.0%} as well; give a prior",
        "weakest": f"weakly constrained: only {weakest:.0f} points face the weakest direction",
    }
    log_odds = {
        "overlap": _term(quality.coverage, *COVERAGE) + _term(quality.inlier_ratio, *INLIER_RATIO),
        "violations": _term(quality.violations, *VIOLATIONS),
        "ratio": _term(score_ratio, *SCORE_RATIO),
        "weakest": _term(weakest, *WEAKEST),
    }
    needed = AMPLE_OVERLAP if prediction.is_flip(estimate.pose) else MIN_OVERLAP_WITH_MAP
    needed *= prediction.is_in_saved_map
    if prediction.is_in_saved_map and estimate.num_degenerate and not prediction.is_timely:
        return Registration(False, f"degenerate: nothing fixes {estimate.degenerate_directions}")
    verdict = from_odds(
        (math.exp(-sum(log_odds.values())), reasons[min(log_odds, key=log_odds.__getitem__)]),
        ((score_ratio / TIE) ** (2 * VETO_POWER), reasons["ratio"]),
        ((needed / max(overlap, 1e-3)) ** VETO_POWER, reasons["overlap"]),
    )
    accepted = verdict.accepts(settings.min_confidence)
    reason = f"{overlap:.0%} overlap, the best pose within reach" if accepted else verdict.reason
    result = replace(
        estimate.registration, accepted=accepted, confidence=verdict.confidence, reason=reason
    )
    return estimate._replace(registration=result) if accepted else result


def _term(value: float, weight: float, floor: float, even: float) -> float:
    return weight * math.log((max(value, 0.0) + floor) / even)


def _best_poses(
    tracked: PoseEstimate, target: Frame, window: Window, settings: Settings, watch: Stopwatch
) -> Array:
    """Return the (H, 4, 4) ``T_odom_scan`` that fit a frame best."""
    source, cloud = (each.pyramid(settings.voxel_size) for each in (tracked.scan, target.scan))
    local = window._replace(pose=invert(target.pose) @ window.pose)
    search = PlanarSearch(CloudPair(source, cloud), settings, watch, local)
    search.run(ROUNDS[0])
    poses: Array = target.pose @ search.best_transforms(POSES)
    return poses
