"""Registration of two clouds, from raw points to a verdict."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array, as_transform
from fracgm_ros.icp.alignment import Alignment, align_pair
from fracgm_ros.registration.preparation import prepare_pair, scan_of
from fracgm_ros.registration.result import Registration, Stopwatch, from_alignment
from fracgm_ros.registration.schedule import Schedule
from fracgm_ros.registration.search import Search
from fracgm_ros.settings import Settings
from fracgm_ros.validation.clouds import RATIO_FLOOR, validate_pose, validate_shapes
from fracgm_ros.validation.ranking import Ranking
from fracgm_ros.validation.verdict import Verdict

# Confidence at which no further round is tried.
CERTAIN = 0.9

_NO_POSE = (
    "fewer than three matches agree on any pose; check that the clouds overlap, and try another "
    "voxel_size or a larger noise_bound"
)


class Candidate(NamedTuple):
    """The best pose of a search, aligned and validated."""

    search: Search
    ranking: Ranking
    alignment: Alignment
    verdict: Verdict


def register(
    source: ArrayLike,
    target: ArrayLike,
    voxel_size: float | None = None,
    *,
    initial: ArrayLike | None = None,
    source_origin: ArrayLike | None = None,
    target_origin: ArrayLike | None = None,
    **settings: Any,
) -> Registration:
    """Return the ``T_target_source`` that aligns two clouds, with a verdict on it.

    Args:
        source: (N, 3) points, in any unit. Non-finite ones and (0, 0, 0) are dropped.
        target: (M, 3) points, in the same unit.
        voxel_size: edge of the finest voxel grid; None or 0 chooses it from the data.
        initial: a 4x4 guess of ``T_target_source``, tried if the search finds nothing certain.
        source_origin: (3,) position of the sensor in the source's frame. Without it the frame's
            origin is tried, and then a viewpoint is estimated.
        target_origin: the same for the target.
        settings: the node's other parameters, such as `noise_bound` or `min_confidence`.

    Raises:
        ValueError: for a wrong argument. Clouds that cannot be registered are no error:
            `accepted` is false and `reason` says why.
    """
    chosen = Settings().updated(voxel_size=voxel_size, **settings)
    guess = None if initial is None else as_transform(initial, "initial")
    source_scan = scan_of(source, source_origin, "source", chosen)
    target_scan = scan_of(target, target_origin, "target", chosen)
    return register_scans(source_scan, target_scan, chosen, guess)


def register_scans(
    source: Scan, target: Scan, settings: Settings, initial: Array | None = None
) -> Registration:
    """Do the same for two scans, which keep their features for the next registration."""
    watch = Stopwatch()
    # Prepare the clouds: downsample, and estimate normals.
    try:
        with watch.stage("surfaces"):
            pair = prepare_pair(source, target, settings)
    except UnusableScanError as error:
        return watch.stamp(Registration(False, str(error), voxel_size=settings.voxel_size))

    # Propose poses from FPFH matches, in ever larger rounds, until one is certain.
    schedule = Schedule((source, target), pair.voxel_size, settings, watch)
    latest: dict[Search, Candidate] = {}
    for search in schedule.propose():
        # Align the best pose with FracGM, and validate it.
        if candidate := _align_and_validate(search, settings, watch):
            latest[search] = candidate
            if candidate.verdict.accepts(max(CERTAIN, settings.min_confidence)):
                return watch.stamp(_report(candidate, settings))

    # A guess comes last, and only replaces a worse result: a wrong one spoils nothing.
    guessed = () if initial is None else schedule.propose_guess(initial)
    candidates = [*latest.values(), *(_align_and_validate(s, settings, watch) for s in guessed)]
    best = max(filter(None, candidates), key=lambda c: _preference(c, settings), default=None)
    result = _report(best, settings) if best else Registration(False, _NO_POSE)
    if not result.accepted and (hopeless := validate_shapes(pair.source, pair.target)):
        result = replace(result, reason=hopeless.reason)
    return watch.stamp(replace(result, voxel_size=pair.voxel_size))


def _align_and_validate(search: Search, settings: Settings, watch: Stopwatch) -> Candidate | None:
    with watch.stage("verdict"):
        if (ranking := search.ranking()) is None:
            return None
        alignment = align_pair(search.pair, ranking.best.poses[0], settings)
        return Candidate(search, ranking, alignment, validate_pose(alignment, ranking))


def _preference(candidate: Candidate, settings: Settings) -> tuple[float, float]:
    """Order rejected poses by score: a right but weakly constrained one has no confidence."""
    verdict, ranking = candidate.verdict, candidate.ranking
    confidence = verdict.confidence if verdict.accepts(settings.min_confidence) else 0.0
    return confidence, ranking.combined / (ranking.combined_ratio + RATIO_FLOOR)


def _report(candidate: Candidate, settings: Settings) -> Registration:
    search, ranking, alignment, verdict = candidate
    pair, matches = search.pair, search.matches
    inliers = np.flatnonzero(matches.residuals(alignment.pose) <= 1)
    overlap = min(float(ranking.best.num_inliers[0]) / pair.smaller_size, 1.0)
    summary = f"{overlap:.0%} overlap, and {len(inliers)} matches agree"
    ends = matches.source + pair.source.centre, matches.target + pair.target.centre
    return replace(
        from_alignment(alignment, verdict, overlap, summary, settings),
        inliers=inliers,
        matches=np.stack(ends, axis=1),
        noise_bound=search.noise_bound,
        clique_proven=search.clique_proven,
    )
