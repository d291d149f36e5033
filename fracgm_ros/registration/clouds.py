"""Registration of two clouds, from raw points to a verdict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.cloud.resolution import shared_voxel
from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import Array, as_point, as_points, as_transform
from fracgm_ros.icp.covariance import pose_covariance
from fracgm_ros.icp.fine import SAMPLES
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.registration.schedule import Attempts
from fracgm_ros.registration.search import Search
from fracgm_ros.settings import Settings
from fracgm_ros.validation.clouds import Verdict, judge_shapes

Value = TypeVar("Value")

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

    def scan(points: ArrayLike, origin: ArrayLike | None, name: str) -> Scan:
        sensor = None if origin is None else as_point(origin, f"{name}_origin")
        return Scan(as_points(points, name), chosen, sensor)

    scans = scan(source, source_origin, "source"), scan(target, target_origin, "target")
    return register_scans(*scans, chosen, guess)


def register_scans(
    source: Scan, target: Scan, settings: Settings, initial: Array | None = None
) -> Registration:
    """Do the same for two scans, which keep their features for the next registration."""
    watch, scans = Stopwatch(), (source, target)
    try:
        with watch.stage("surfaces"):
            voxel_size = settings.voxel_size or _choose_voxel(scans, settings)
            clouds = _for_both(partial(_prepare, voxel_size, target), scans, settings)
    except UnusableScanError as error:
        return Registration(
            False, str(error), voxel_size=settings.voxel_size, timings=watch.timings()
        )

    found = Attempts(scans, voxel_size, settings, watch).best(initial)
    with watch.stage("verdict"):
        result = Registration(False, _NO_POSE) if found is None else _report(*found, settings)
        if not result.accepted:
            result = replace(result, reason=judge_shapes(*clouds) or result.reason)
    return replace(result, voxel_size=voxel_size, timings=watch.timings())


def _choose_voxel(scans: tuple[Scan, Scan], settings: Settings) -> float:
    natural = _for_both(Scan.natural_voxel, scans, settings)
    return shared_voxel(natural, [len(scan.points) for scan in scans])


def _prepare(voxel_size: float, target: Scan, scan: Scan) -> Pyramid:
    """Compute now, beside the other scan, what every search will ask for."""
    pyramid = scan.pyramid(voxel_size)
    pyramid.view()
    if scan is target:
        pyramid.surface(0)
    return pyramid


def _for_both(
    step: Callable[[Scan], Value], scans: tuple[Scan, Scan], settings: Settings
) -> list[Value]:
    """Run a step on each scan, side by side. The first that is unusable is named in the error."""
    faults = {}

    def run(scan: Scan, name: str) -> Any:
        try:
            return step(scan)
        except UnusableScanError as error:
            faults[name] = f"the {name} {error}"
            return None

    tasks = [partial(run, scans[0], "source"), partial(run, scans[1], "target")]
    values = run_all(tasks, settings.threads)
    if faults:
        raise UnusableScanError(faults[min(faults)])
    return values


def _report(search: Search, verdict: Verdict, settings: Settings) -> Registration:
    pair, matches, fit = search.comparison, search.matches, verdict.fit
    accepted = verdict.confidence >= settings.min_confidence and not verdict.freedom.free
    inliers = np.flatnonzero(matches.misfit(fit.poses[0]) <= 1)
    summary = f"{verdict.overlap:.0%} overlap, and {len(inliers)} matches agree"
    ends = matches.source + pair.source.centre, matches.target + pair.target.centre
    return Registration(
        accepted,
        summary if accepted else verdict.doubt,
        pair.uncentred(fit.poses[0]),
        verdict.confidence,
        pose_covariance(pair, fit, verdict.freedom, pair.stride(SAMPLES)),
        inliers,
        np.stack(ends, axis=1),
        verdict.overlap,
        rmse=fit.rmse,
        noise_bound=search.noise_bound,
        clique_proven=search.clique_proven,
    )
