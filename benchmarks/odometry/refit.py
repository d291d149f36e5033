"""Fits the weights of the verdict on a tracked step, and judges them on streams left out."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.odometry import sequences
from benchmarks.planar.logs import BUILDINGS, PLACES, load_log
from benchmarks.tables import print_table
from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array, exp, invert, transform_points
from fracgm_ros.localization.places import NearbyMap
from fracgm_ros.localization.prior_map import PriorMap
from fracgm_ros.localization.slides import slides
from fracgm_ros.odometry.local_map import LocalMap
from fracgm_ros.registration.preparation import prepare_pair
from fracgm_ros.registration.window import Window
from fracgm_ros.settings import Settings
from fracgm_ros.simulation.lidar import Lidar, SimulatedScan, drive
from fracgm_ros.simulation.scenes import corridor, room, street
from fracgm_ros.tracking.alignment import ScanFit, align
from fracgm_ros.tracking.sensor import ScanView, sensor_of
from fracgm_ros.tracking.state import POSE, State, difference
from fracgm_ros.tracking.sweep import Sweep
from fracgm_ros.tracking.voxel_map import Voxels
from fracgm_ros.validation.tracked import Agreement

# Each stream gives this many stretches of this many scans, each with a new map.
STRETCHES, STRETCH = 6, 10
# Each scan is also aligned from this many wrong starts, up to this many voxels or radians off.
WRONG_STARTS, MOST_VOXELS, MOST_TURN = 2, 25.0, 0.6
# Voxels from the fit at the reference pose past which another is wrong.
WRONG = 4.0
# The penalty on the square of each weight.
RIDGE = 3e-4
# The streams whose reference is good enough to merge a saved map by.
MAPPED = (*BUILDINGS, "kitti_drive", "campus", "nclt", "courtyard")
SETTINGS = Settings()


class Example(NamedTuple):
    """The fits of one scan."""

    right: Agreement
    wrong: list[Agreement]


def streams() -> Iterator[tuple[str, Sequence[SimulatedScan]]]:
    """Yield the real 3D recordings, the real 2D logs, and simulated drives."""
    for name in sequences.REAL:
        yield name, sequences.real(name)
    yield "hall", sequences.hall()
    for name in PLACES:
        log = load_log(name)
        yield (
            name,
            [SimulatedScan(0, p, None, T) for p, T in zip(log.scans, log.poses, strict=True)],
        )
    lidars = {16: Lidar(16, 900, (-15.0, 15.0), noise=0.02), 1: Lidar(1, 360, (0.0, 0.0), 12.0)}
    for beams, lidar in lidars.items():
        for name, scene in {"corridor": corridor(), "room": room(), "street": street(60)}.items():
            yield f"simulated {name}, {beams} beams", list(drive(scene, 3 * STRETCH, lidar))


def examples(scans: Sequence[SimulatedScan], seed: int = 0) -> list[Example]:
    """Align scans to a map of those before them: from the truth, and from wrong starts."""
    rng, found = np.random.default_rng(seed), []
    starts = np.arange(0, max(len(scans) - STRETCH, 0) + 1, max(len(scans) // STRETCHES, STRETCH))
    for start in starts:
        with suppress(UnusableScanError):
            found += _stretch(scans, int(start), rng)
    return found


def _stretch(scans: Sequence[SimulatedScan], start: int, rng: np.random.Generator) -> list[Example]:
    first, found = Sweep(scans[start].points, 0.0, None, SETTINGS), []
    size, pose = first.scan(SETTINGS).natural_voxel(), np.eye(4)
    local_map = LocalMap(_view(scans[start], size), pose, size)
    for index in range(start + 1, min(start + STRETCH, len(scans))):
        T_map_world = pose @ invert(scans[index - 1].pose)
        # A scan from further on overlaps less. The next one comes last, and is fused.
        for ahead in min(index + int(rng.integers(1, 3)), len(scans) - 1), index:
            view, truth = _view(scans[ahead], size), T_map_world @ scans[ahead].pose
            right = _aligned(view, local_map, truth, 1.0)
            found += _example(view, local_map, right, truth, rng)
        pose = right.pose
        if local_map.is_outgrown(view, right):
            local_map.insert(view, pose, size, right.crossed)
    return found


def examples_in_map(scans: Sequence[SimulatedScan], seed: int = 0) -> list[Example]:
    """Align odd scans to a saved map of the even ones."""
    rng, found = np.random.default_rng(seed), []
    merged = np.vstack([transform_points(each.pose, each.points) for each in scans[::2]])
    saved, first = PriorMap(merged), Scan(scans[1].points, SETTINGS)
    size = saved.voxel_for(prepare_pair(first, first, SETTINGS).voxel_size)
    nearby = NearbyMap(saved.places(size, SETTINGS.features))
    for scan in scans[1 :: 2 * max(len(scans) // (2 * STRETCHES * STRETCH), 1)]:
        with suppress(UnusableScanError):
            view = _view(scan, size)
            nearby.move_to(scan.pose, view)
            found += _example(view, nearby, _aligned(view, nearby, scan.pose, 1.0), scan.pose, rng)
    return found


def _view(scan: SimulatedScan, size: float) -> ScanView:
    sweep = Sweep(scan.points, 0.0, None, SETTINGS)
    return sensor_of(sweep).view(sweep, np.zeros(6), size, SETTINGS)


def _aligned(view: ScanView, voxels: Voxels, pose: Array, spread: float) -> ScanFit:
    size = voxels.voxel_size
    vague = State.at_rest(0.0, pose, {POSE.start: np.diag((5 * size / view.lengths) ** 2)})
    return align(view, voxels, vague, pose, spread * size)


def _example(
    view: ScanView,
    voxels: LocalMap | NearbyMap,
    right: ScanFit,
    truth: Array,
    rng: np.random.Generator,
) -> list[Example]:
    """Return what the tracker could meet: bad predictions, slides, and the search's peaks."""
    size, sensor, fits = voxels.voxel_size, sensor_of(view.sweep), []
    if view.displacement(difference(right.pose, truth)) > WRONG * size:
        return []
    for _ in range(WRONG_STARTS):
        offset = rng.uniform(-1, 1, 6) * (1, 1, 0, 0, 0, 1) * rng.random()
        offset *= np.repeat([MOST_VOXELS * size, MOST_TURN], 3)
        offset[5] += np.pi * (rng.random() < 0.2)
        fits.append(_aligned(view, voxels, right.pose @ exp(offset), rng.choice([1.0, 6.0])))
    starts = slides(right, MOST_VOXELS * size)
    if sensor.is_2d:
        *_, cloud = voxels.clouds(view, truth) if isinstance(voxels, NearbyMap) else voxels.clouds()
        starts += sensor.search(view, cloud, Window(truth, 2 * MOST_VOXELS * size), True)
    fits += [_aligned(view, voxels, start.pose, 1.0) for start in starts]
    gaps = (view.displacement(right.observed @ difference(fit.pose, right.pose)) for fit in fits)
    wrong = [fit.agreement for fit, gap in zip(fits, gaps, strict=True) if gap > WRONG * size]
    return [Example(right.agreement, wrong)]


def rows_of(group: Sequence[Example], contrasts: bool) -> list[Array]:
    """Return classes of features, signed so that the model should make each row positive."""
    right = np.array([each.right.features() for each in group])
    wrong = np.reshape([w.features() for each in group for w in each.wrong], (-1, right.shape[1]))
    own = np.repeat(right, [len(each.wrong) for each in group], axis=0)
    return [own - wrong] if contrasts else [right, -wrong]


def fit(groups: Sequence[Sequence[Example]], contrasts: bool) -> Array:
    """Return logistic weights: for a fit alone, or for the `contrasts` between fits of one scan.

    Each class of each stream counts alike, and no weight may have the wrong sign.
    """
    classes = [rows for group in groups for rows in rows_of(group, contrasts)]
    features = np.vstack(classes)
    shares = np.concatenate([np.full(len(rows), 1 / max(len(rows), 50)) for rows in classes])
    shares /= shares.sum()

    def loss(weights: Array) -> tuple[float, Array]:
        margins, shrunk = features @ weights, weights * (np.arange(len(weights)) > 0)
        gradient = 2 * RIDGE * shrunk - (shares * expit(-margins)) @ features
        return shares @ np.logaddexp(0, -margins) + RIDGE * shrunk @ shrunk, gradient

    bounds = [(None, None)] + [(0, None)] * (features.shape[1] - 1)
    weights: Array = minimize(loss, np.zeros(features.shape[1]), jac=True, bounds=bounds).x
    return weights


def refit(options: Namespace) -> None:
    """The weights of validation/tracked.py, and how those fitted without a stream do on it."""
    local, saved = {}, {}
    for name, scans in streams():
        local[name] = examples(scans)
        saved[name] = examples_in_map(scans) if name in MAPPED else []
    models = {
        "LOCAL_ODDS": (local, False),
        "LOCAL_RANKING": (local, True),
        "SAVED_ODDS": (saved, False),
        "SAVED_RANKING": (saved, True),
    }
    table: dict[str, list[str]] = {name: [] for name, group in local.items() if group}
    for constant, (groups, contrasts) in models.items():
        groups = {name: group for name, group in groups.items() if group}
        print(constant, "=", tuple(fit([*groups.values()], contrasts).round(2).tolist()))
        for name, cells in table.items():
            weights = fit([group for other, group in groups.items() if other != name], contrasts)
            classes = rows_of(groups[name], contrasts) if name in groups else []
            cells += [f"{np.sum(rows @ weights <= 0)} of {len(rows)}" for rows in classes] or [
                ""
            ] * (2 - contrasts)
    kinds = "right fits that fail", "wrong ones that pass", "that rank first"
    columns = [*kinds, *(f"saved map: {kind}" for kind in kinds)]
    print_table("Left out", columns, table, "{}")
