"""The first step of a registration: two clouds are checked, downsampled and given normals."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.planar import levelling
from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.cloud.resolution import Resolution, shared_voxels
from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import Array, as_point, as_points, as_transform, rotated, transform_points
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.registration.result import Registration
from fracgm_ros.settings import Settings

Value = TypeVar("Value")

# The automatic voxel grows no further once a cloud has fewer voxels than this.
FEWEST_VOXELS = 700


class Arguments:
    """The clouds that a public function was given. A tilted 2D scan is laid on the x-y plane."""

    def __init__(
        self,
        clouds: tuple[ArrayLike, ArrayLike],
        origins: tuple[ArrayLike | None, ArrayLike | None],
        settings: Settings,
    ) -> None:
        scans, turns = [], []
        for name, cloud, origin in zip(("source", "target"), clouds, origins, strict=True):
            sensor = None if origin is None else as_point(origin, f"{name}_origin")
            scans.append(Scan(as_points(cloud, name), settings, sensor))
            turns.append(levelling(scans[-1].points))
        is_2d = [scan.is_2d or turn is not None for scan, turn in zip(scans, turns, strict=True)]
        self._turns = [np.eye(4) if turn is None or not all(is_2d) else turn for turn in turns]
        self.source, self.target = (
            Scan(transform_points(turn, scan.points) * (1, 1, 0), settings, crop=False)
            if all(is_2d) and not scan.is_2d
            else scan
            for scan, turn in zip(scans, self._turns, strict=True)
        )

    def guess(self, initial: ArrayLike) -> Array:
        """Return the caller's ``T_target_source`` as one between `source` and `target`."""
        guess: Array = self._turns[1] @ as_transform(initial, "initial") @ self._turns[0].T
        return guess

    def answer(self, result: Registration) -> Registration:
        """Return a result between `source` and `target` in the caller's frames."""
        back = self._turns[1].T
        transform = back @ result.transform @ self._turns[0]
        return replace(result, transform=transform, covariance=rotated(result.covariance, back))


def prepare_pair(source: Scan, target: Scan, settings: Settings) -> CloudPair:
    """Return both clouds at one voxel size, seen from their origins. Raises UnusableScanError."""
    scans = source, target
    if source.is_2d != target.is_2d:
        _for_both(Scan.size, scans, settings)
        flat, full = ("source", "target") if source.is_2d else ("target", "source")
        raise UnusableScanError(
            f"the {flat} is a 2D scanner's cloud, but the {full} is 3D; cut a slice from the "
            f"{full} and give its x and y alone"
        )
    voxel_size = settings.voxel_size or _automatic_voxel(scans, settings)

    def prepare(scan: Scan) -> Pyramid:
        """Compute now, beside the other scan, what every search will ask for."""
        pyramid = scan.pyramid(voxel_size)
        pyramid.range_image()
        if scan is target:
            pyramid.index(0)
        return pyramid

    clouds = _for_both(prepare, scans, settings)
    return CloudPair(clouds[0], clouds[1], settings.threads, settings.motion)


def voxel_sizes(scans: tuple[Scan, Scan], settings: Settings) -> dict[float, Resolution]:
    """Start at what the clouds' density suggests, and coarsen while far structure is unresolved."""
    natural, found = _for_both(Scan.natural_voxel, scans, settings), {}
    # Along a line, points always lie closer than a voxel.
    counts = [sys.maxsize if scan.is_2d else len(scan.points) for scan in scans]
    for size in shared_voxels(natural, counts):
        both = _for_both(partial(Scan.resolution_at, voxel_size=size), scans, settings)
        found[size] = Resolution(*map(min, *both))
        if found[size].is_enough or min(len(scan.voxels(size)) for scan in scans) < FEWEST_VOXELS:
            break
    return found


def best_constraining(found: dict[float, Resolution]) -> float:
    """Return the voxel size that best fixes the weakest direction: by many, and small, surfels."""
    return max(found, key=lambda size: found[size].constraint / math.sqrt(size))


def _automatic_voxel(scans: tuple[Scan, Scan], settings: Settings) -> float:
    """Features need whole surfaces, so take the size that resolves them, if any does."""
    found = voxel_sizes(scans, settings)
    return max(found) if found[max(found)].is_enough else best_constraining(found)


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
