"""The first step of a registration: two clouds are checked, downsampled and given normals."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.cloud.resolution import Resolution, shared_voxels
from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import as_point, as_points
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.settings import Settings

Value = TypeVar("Value")

# The automatic voxel grows no further once a cloud has fewer voxels than this.
FEWEST_VOXELS = 700


def scan_of(points: ArrayLike, origin: ArrayLike | None, name: str, settings: Settings) -> Scan:
    """Return the scan for a public function's arguments `name` and ``name_origin``."""
    sensor = None if origin is None else as_point(origin, f"{name}_origin")
    return Scan(as_points(points, name), settings, sensor)


def prepare_pair(source: Scan, target: Scan, settings: Settings) -> CloudPair:
    """Return both clouds at one voxel size, seen from their origins. Raises UnusableScanError."""
    scans = source, target
    voxel_size = settings.voxel_size or _automatic_voxel(scans, settings)

    def prepare(scan: Scan) -> Pyramid:
        """Compute now, beside the other scan, what every search will ask for."""
        pyramid = scan.pyramid(voxel_size)
        pyramid.range_image()
        if scan is target:
            pyramid.index(0)
        return pyramid

    clouds = _for_both(prepare, scans, settings)
    return CloudPair(clouds[0], clouds[1], settings.threads)


def voxel_sizes(scans: tuple[Scan, Scan], settings: Settings) -> dict[float, Resolution]:
    """Start at what the clouds' density suggests, and coarsen while far structure is unresolved."""
    natural, found = _for_both(Scan.natural_voxel, scans, settings), {}
    for size in shared_voxels(natural, [len(scan.points) for scan in scans]):
        both = _for_both(partial(Scan.resolution_at, voxel_size=size), scans, settings)
        found[size] = Resolution(*map(min, *both))
        if found[size].is_enough or min(len(scan.voxels(size)) for scan in scans) < FEWEST_VOXELS:
            break
    return found


def best_constraining(found: dict[float, Resolution]) -> float:
    """Return the voxel size at which most surfels face the weakest direction."""
    return max(found, key=lambda size: found[size].constraint)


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
