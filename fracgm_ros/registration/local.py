"""Local registration: a guessed pose is aligned and validated, with no features."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from numpy.typing import ArrayLike

from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.cloud.views import VIEWPOINTS
from fracgm_ros.geometry import Array
from fracgm_ros.icp.alignment import Alignment, align_pair
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.registration.preparation import Arguments, prepare_pair
from fracgm_ros.registration.result import Registration, Stopwatch, from_alignment
from fracgm_ros.registration.search import GUESS_LEVEL
from fracgm_ros.settings import Settings
from fracgm_ros.validation.local import measure_quality, validate_local
from fracgm_ros.validation.scoring import FINE


def align(
    source: ArrayLike,
    target: ArrayLike,
    initial: ArrayLike,
    voxel_size: float | None = None,
    *,
    source_origin: ArrayLike | None = None,
    target_origin: ArrayLike | None = None,
    **settings: Any,
) -> Registration:
    """Return the ``T_target_source`` near a guess that aligns two clouds, with a verdict on it.

    This is point-to-plane ICP, coarse to fine, solved by FracGM. It looks for no other pose, so
    in a scene that repeats, the guess decides.

    Args:
        initial: the 4x4 guess of ``T_target_source``. It may be about eight voxels off. In
            directions that the clouds leave free, the rejected result keeps its value.

    The other arguments and the errors are those of `register`.
    """
    watch, chosen = Stopwatch(), Settings().updated(voxel_size=voxel_size, **settings)
    given = Arguments((source, target), (source_origin, target_origin), chosen)
    guess = given.guess(initial)
    results = []
    try:
        for pair in _pairs(given.source, given.target, chosen, watch):
            with watch.stage("alignment"):
                alignment = align_from(pair, guess, GUESS_LEVEL, chosen).carried(guess)
            with watch.stage("verdict"):
                quality = measure_quality(alignment)
                verdict = validate_local(alignment, quality)
                summary = f"{quality.overlap:.0%} overlap, aligned from the initial pose"
                results.append(from_alignment(alignment, verdict, quality.overlap, summary, chosen))
            if results[-1].accepted:
                break
    except UnusableScanError as error:
        results.append(Registration(False, str(error), guess, voxel_size=chosen.voxel_size))
    best = max(results, key=lambda r: (r.accepted, r.confidence, r.overlap))
    return watch.stamp(given.answer(best))


def align_from(pair: CloudPair, start: Array, level: int, settings: Settings) -> Alignment:
    """Align from the 4x4 ``T_target_source`` `start`, on an even `level` of the target and down."""
    poses = pair.centred(start)[None]
    for coarse in range(level, -1, -2):
        poses = pair.align_coarsely(poses, coarse, FINE.num_samples, FINE.scales).poses
    return align_pair(pair, poses[0], settings)


def _pairs(source: Scan, target: Scan, settings: Settings, watch: Stopwatch) -> Iterator[CloudPair]:
    """Yield the clouds as seen from their origins, then from other viewpoints."""
    with watch.stage("surfaces"):
        voxel_size = prepare_pair(source, target, settings).voxel_size
    tried = set()
    for viewpoint in VIEWPOINTS:
        with watch.stage("viewpoints"):
            clouds = source.pyramid(voxel_size, viewpoint), target.pyramid(voxel_size, viewpoint)
        if clouds not in tried:
            tried.add(clouds)
            yield CloudPair(*clouds, motion=settings.motion)
