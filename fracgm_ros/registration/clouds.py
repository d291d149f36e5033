"""Registration of two clouds, from raw points to a verdict."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.registration.candidate import Candidate, best_candidate
from fracgm_ros.registration.preparation import Arguments, prepare_pair
from fracgm_ros.registration.refinement import refine
from fracgm_ros.registration.result import OutOfTimeError, Registration, Stopwatch
from fracgm_ros.registration.schedule import Schedule
from fracgm_ros.registration.search import Search
from fracgm_ros.settings import Settings
from fracgm_ros.validation.clouds import validate_shapes
from fracgm_ros.validation.own_body import rests_on_near_field
from fracgm_ros.validation.sizes import name_unit_mismatch

# Confidence at which no further round is tried.
CERTAIN = 0.8

_NO_POSE = (
    "fewer than three matches agree on any pose; check that the clouds overlap, and try another "
    "voxel_size or a larger noise_bound"
)


def register(
    source: ArrayLike,
    target: ArrayLike,
    voxel_size: float | None = None,
    *,
    initial: ArrayLike | None = None,
    source_origin: ArrayLike | None = None,
    target_origin: ArrayLike | None = None,
    time_limit: float | None = None,
    **settings: Any,
) -> Registration:
    """Return the ``T_target_source`` that aligns two clouds, with a verdict on it.

    Args:
        source: (N, 3) points, or a 2D scanner's (N, 2), in any unit.
            Non-finite ones and (0, 0, 0) are dropped.
        target: (M, 3) points, in the same unit.
        voxel_size: edge of the finest voxel grid; None or 0 chooses it from the data.
        initial: a 4x4 guess of ``T_target_source``, tried if the search finds nothing certain.
        source_origin: (3,) position of the sensor in the source's frame. Without it the frame's
            origin is tried, and then a viewpoint is estimated.
        target_origin: the same for the target.
        time_limit: seconds that the search may take once the clouds are prepared; None or 0 is no
            limit. When they run out, the result is the best so far, and its reason says so.
        settings: the node's other parameters, such as `noise_bound` or `min_confidence`.

    Raises:
        ValueError: for a wrong argument. Clouds that cannot be registered are no error:
            `accepted` is false and `reason` says why.
    """
    chosen = Settings().updated(voxel_size=voxel_size, time_limit=time_limit, **settings)
    given = Arguments((source, target), (source_origin, target_origin), chosen)
    guess = None if initial is None else given.guess(initial)
    return given.answer(register_scans(given.source, given.target, chosen, guess))


def register_scans(
    source: Scan,
    target: Scan,
    settings: Settings,
    initial: Array | None = None,
    thorough: bool = True,
) -> Registration:
    """Do the same for two scans, which keep their features for the next registration.

    Unless it is `thorough`, the search ends after the cheap rounds.
    """
    watch, scans = Stopwatch(), (source, target)
    try:
        pair, best = _search(scans, settings, initial, thorough, watch)
        if (
            best
            and best.verdict.accepts(settings.min_confidence)
            and rests_on_near_field(best.alignment)
        ):
            near = pair.target.near_field
            best = None
            with suppress(OutOfTimeError):
                watch.require("surfaces", 1.0)
                scans = source.beyond(near, settings), target.beyond(near, settings)
                pair, best = _search(scans, settings, initial, thorough, watch)
    except UnusableScanError as error:
        reason = _unit_mismatch(scans) or str(error)
        return watch.stamp(Registration(False, reason, voxel_size=settings.voxel_size))
    if best and best.verdict.accepts(settings.min_confidence) and not settings.voxel_size:
        best = best._replace(alignment=refine(scans, best.alignment, settings, watch))
    result = best.report(settings) if best else Registration(False, _NO_POSE)
    if watch.ran_out:
        ending = f"the time_limit of {settings.time_limit:g} s ran out"
        reason = f"{result.reason}; {ending}" if best else f"{ending} before any pose was verified"
        result = replace(result, reason=reason)
    elif not result.accepted:
        result = replace(result, reason=_root_cause(scans, pair, best) or result.reason)
    return watch.stamp(replace(result, voxel_size=result.voxel_size or pair.voxel_size))


def _search(
    scans: tuple[Scan, Scan],
    settings: Settings,
    initial: Array | None,
    thorough: bool,
    watch: Stopwatch,
) -> tuple[CloudPair, Candidate | None]:
    # Prepare the clouds: downsample, and estimate normals.
    with watch.stage("surfaces", work=1.0):
        pair = prepare_pair(*scans, settings)
    watch.limit(settings.time_limit)

    # Propose poses from FPFH matches, in ever larger rounds, until one is certain.
    schedule = Schedule(scans, pair.voxel_size, settings, watch)
    latest: dict[Search, Candidate] = {}
    for search in schedule.propose(initial, thorough):
        # Align the best pose with FracGM, and validate it.
        if candidate := best_candidate(search, latest.get(search), settings, watch):
            latest[search] = candidate
            if candidate.verdict.accepts(max(CERTAIN, settings.min_confidence)):
                break

    # No cloud is rejected before a coarser resolution has been tried.
    best = max(latest.values(), key=lambda each: each.preference(settings), default=None)
    if not (settings.voxel_size or (best and best.verdict.accepts(settings.min_confidence))):
        best = _at_coarser_resolution(schedule, best, settings, watch)
    return pair, best


def _at_coarser_resolution(
    schedule: Schedule, rejected: Candidate | None, settings: Settings, watch: Stopwatch
) -> Candidate | None:
    """Return what larger voxels prove, unless the finer ones speak against it; else `rejected`."""
    search = schedule.coarser(rejected.alignment.transform if rejected else None)
    coarse = best_candidate(search, None, settings, watch) if search else None
    if coarse is None or rejected is None:
        return coarse or rejected
    if not coarse.verdict.accepts(settings.min_confidence):
        return rejected
    rejected.search.add_guess(coarse.alignment.transform, level=2)
    fine = best_candidate(rejected.search, rejected, settings, watch) or rejected
    pair = coarse.search.pair
    agrees = pair.separation(pair.centred(fine.alignment.transform), coarse.alignment.pose) <= 1
    return coarse if agrees and fine.evidence.odds > 1 else fine


def _root_cause(scans: tuple[Scan, Scan], pair: CloudPair, best: Candidate | None) -> str | None:
    """Return why no pose could have been accepted, if the clouds themselves show it."""
    if mismatch := _unit_mismatch(scans):
        return mismatch
    if best is not None and not best.alignment.degeneracy.num_degenerate:
        return None
    hopeless = validate_shapes(pair)
    return hopeless.reason if hopeless else None


def _unit_mismatch(scans: tuple[Scan, Scan]) -> str | None:
    source, target = scans
    try:
        spacings = source.natural_voxel(), target.natural_voxel()
        return name_unit_mismatch((source.size(), target.size()), spacings)
    except UnusableScanError:
        return None
