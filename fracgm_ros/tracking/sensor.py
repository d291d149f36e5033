"""The two sensor models, 3D and 2D: how a sweep is downsampled, and how it is searched for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cleaning import SIZE_SAMPLE, even_sample
from fracgm_ros.cloud.scan import MIN_SURFELS, Scan, UnusableScanError
from fracgm_ros.cloud.voxel_grid import weighted_means
from fracgm_ros.compute.jit import kernel
from fracgm_ros.geometry import Array, invert, skew
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.registration.clouds import register_scans
from fracgm_ros.registration.planar.search import PlanarSearch
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.registration.search import ROUNDS
from fracgm_ros.registration.window import Window
from fracgm_ros.settings import Settings
from fracgm_ros.solver.motion import FREE_AXES, motion_model
from fracgm_ros.tracking.deskewing import SweepPath, deskew
from fracgm_ros.tracking.sweep import Sweep
from fracgm_ros.tracking.voxel_map import Voxels, count_thin, point_spacing

# Voxels of a scan that are aligned, at most.
SAMPLES = 2500
# A sample at this many times the median range is a stray.
STRAY = 30.0
# A cloud that is this much thinner than it is wide lies in one plane.
FLATNESS = 4e-3
# The share of a first scan's planes that must be thin: over 0.3 in scans, under 0.05 in noise.
MIN_THIN_SHARE = 0.15
# Poses of a 2D search that are aligned to the map.
PLANAR_POSES = 3
# Point spacings: the longest gap along a 2D wall that is filled.
MAX_GAP = 20.0
# Point spacings by which a range may miss the line through its two neighbours, on one wall.
MAX_BEND = 0.8
# The share of that line's length that adds to this, since a grazing ray is inexact.
GRAZING_BEND = 0.03


class Frame(NamedTuple):
    """A cloud as the global search takes it, and its 4x4 ``T_map_cloud``."""

    scan: Scan
    pose: Array


class Proposal(NamedTuple):
    """A 4x4 ``T_map_sensor`` to align from, and the global search's verdict, if it gave one."""

    pose: Array
    verdict: Registration | None = None


@dataclass(frozen=True, eq=False)
class ScanView:
    """A sweep, deskewed for one `twist` and downsampled.

    Attributes:
        points, voxels, samples: (N, 4) rows of x, y, z and time: all, their means, some of those.
        radius: the root mean square range of the samples.
        axes: (6,) which of x, y, z, roll, pitch and yaw may change.
    """

    sweep: Sweep
    points: Array
    voxels: Array
    samples: Array
    twist: Array
    radius: float
    axes: Array
    settings: Settings
    voxel_size: float

    @property
    def reach(self) -> float:
        """How far the sensor sees: at most a ninth of any scan lies beyond three radii."""
        return 3 * self.radius

    @cached_property
    def lengths(self) -> Array:
        """(6,) how far a unit of each axis moves the points, about."""
        return np.array([1.0, 1.0, 1.0, self.radius, self.radius, self.radius])

    @cached_property
    def basis(self) -> tuple[Array, Array]:
        """(6, K): motions along the free axes that move the samples by 1 (RMS), independently;
        and the (K, 6) inverse."""
        points = self.samples[:, :3]
        scatter, metric = np.einsum("ni,nj->ij", points, points) / len(points), np.eye(6)
        metric[3:, 3:] = 1.001 * scatter.trace() * np.eye(3) - scatter
        metric[3:, :3] = skew(points.mean(axis=0))
        factor = np.linalg.cholesky(metric[self.axes][:, self.axes])
        free = np.eye(6)[self.axes]
        return free.T @ np.linalg.inv(factor).T, factor.T @ free

    @cached_property
    def scan(self) -> Scan:
        """The points as the global search takes them."""
        return self.sweep.scan(self.settings, self.points)

    def distortion(self, twist: Array) -> float:
        """Return about how far a (6,) twist moves the points at the ends of the sweep."""
        return self.displacement(twist) * self.sweep.duration / 2

    def displacement(self, motion: Array) -> float:
        """Return about how far a (6,) motion moves the points."""
        return math.hypot(*(motion * self.lengths).tolist())


class Sensor3D:
    """A lidar or a depth camera."""

    is_2d = False
    # The directions that its point times may have; see `Sweep.with_direction`.
    directions: tuple[int, ...] = (1, 0)

    def view(
        self,
        sweep: Sweep,
        twist: Array,
        voxel_size: float,
        settings: Settings,
        path: SweepPath | None = None,
    ) -> ScanView:
        """Return the sweep of a sensor that moved at `twist`, along a measured `path` if any.

        Raises UnusableScanError.
        """
        if len(sweep.points) < MIN_SURFELS:
            sweep.scan(settings).size()
        if sweep.is_2d != self.is_2d:
            raise UnusableScanError("is from a 2D scanner in a stream of 3D scans, or the reverse")
        axes = FREE_AXES[motion_model(settings.motion, self.is_2d)]
        undo = deskew if path is None else path.deskew
        points = undo(sweep.points, twist) if sweep.duration else sweep.points
        size = point_spacing(voxel_size, self.is_2d)
        voxels = weighted_means(self._surface_points(points, size), np.empty(0), size)[0]
        if len(voxels) < MIN_SURFELS // (3 if self.is_2d else 1):
            sweep.scan(settings).surfels(voxel_size)
        samples = even_sample(voxels, SAMPLES)
        squares = np.einsum("ni,ni->n", samples[:, :3], samples[:, :3])
        is_near = squares <= STRAY**2 * np.partition(squares, len(squares) // 2)[len(squares) // 2]
        if not is_near.all():
            samples, squares = samples[is_near], squares[is_near]
        radius = math.sqrt(squares.sum() / len(squares))
        return ScanView(sweep, points, voxels, samples, twist, radius, axes, settings, voxel_size)

    def first_view(self, sweep: Sweep, voxel_size: float, settings: Settings) -> ScanView:
        """Return the view of a sweep that a map can begin with. Raises UnusableScanError."""
        view = self.view(sweep, np.zeros(6), voxel_size, settings)
        index = Voxels(view.voxels[:, :3], voxel_size, self.is_2d).index()
        thin, fitted = count_thin(index, max(len(view.voxels) // SIZE_SAMPLE, 1))
        if not (self.is_2d or (thin > MIN_THIN_SHARE * fitted and thin >= MIN_SURFELS / 3)):
            view.scan.surfels(voxel_size)  # This knows the likelier causes.
            raise UnusableScanError("shows no surfaces, only scattered points; check the sensor")
        return view

    def _surface_points(self, points: Array, voxel_size: float) -> Array:
        sample = even_sample(points, SIZE_SAMPLE)[:, :3]
        thickness, width, _ = np.linalg.eigvalsh(np.cov(sample.T))
        if thickness < FLATNESS**2 * width:
            raise UnusableScanError(
                "is planar, as of a bare floor, and constrains too few directions; a 2D scanner's "
                "points must be in its own frame"
            )
        return points

    def search(
        self, view: ScanView, target: Frame, window: Window, thorough: bool
    ) -> list[Proposal]:
        """Return where FPFH matches place a view in a cloud. `window` is around the prediction."""
        guess = invert(target.pose) @ window.pose
        found = register_scans(view.scan, target.scan, view.settings, guess, thorough=thorough)
        return [Proposal(target.pose @ found.transform, found)] if found.overlap else []


class Sensor2D(Sensor3D):
    """A scanner that sweeps one plane. Its points have z = 0."""

    is_2d = True
    directions = (1, 0, -1)

    def _surface_points(self, points: Array, voxel_size: float) -> Array:
        return _along_walls(points[np.argsort(np.arctan2(points[:, 1], points[:, 0]))], voxel_size)

    def search(
        self, view: ScanView, target: Frame, window: Window, thorough: bool
    ) -> list[Proposal]:
        """Return the peaks of the correlation within the window. Raises UnusableScanError."""
        pair = CloudPair(view.scan.pyramid(view.voxel_size), target.scan.pyramid(view.voxel_size))
        local = window._replace(pose=invert(target.pose) @ window.pose)
        search = PlanarSearch(pair, view.settings, Stopwatch(), local)
        search.run(ROUNDS[0])
        return [Proposal(target.pose @ pose) for pose in search.best_transforms(PLANAR_POSES)]


def sensor_of(sweep: Sweep) -> Sensor3D:
    """Return the model that one sweep suggests."""
    return Sensor2D() if sweep.is_2d else Sensor3D()


@kernel
def _along_walls(points: Array, voxel_size: float) -> Array:
    """Return (N, 4) points in the order of their rays, with the gaps along far walls filled.

    Sparse hits on a wall keep their place in the scanner's frame, and so would suggest that it
    stood still. Those of grazing rays that lie too far apart to be joined are dropped.
    """
    count, was_straight = len(points), False
    on_wall = np.zeros(count + 1, np.bool_)  # whether the gap before each point is
    for i in range(1, count - 1):
        x, y = points[i, 0], points[i, 1]
        ax, ay = x - points[i - 1, 0], y - points[i - 1, 1]
        bx, by = points[i + 1, 0] - x, points[i + 1, 1] - y
        # The miss is measured along the ray: across it, any three neighbours are close.
        miss = (ax * by - ay * bx) * math.hypot(x, y) / (x * (ay + by) - y * (ax + bx))
        most = MAX_BEND * voxel_size + GRAZING_BEND * math.hypot(ax + bx, ay + by)
        is_straight = ax * bx + ay * by > 0 and abs(miss) < most
        if is_straight and was_straight:  # In clutter, three points often line up by chance.
            on_wall[i - 1] = on_wall[i] = on_wall[i + 1] = True
        was_straight = is_straight
    filled, size = np.empty((count * int(MAX_GAP + 1), 4)), 0
    for i in range(count):
        before, after = (i - 1) % count, (i + 1) % count
        gap = math.hypot(points[i, 0] - points[before, 0], points[i, 1] - points[before, 1])
        next_gap = math.hypot(points[i, 0] - points[after, 0], points[i, 1] - points[after, 1])
        is_sparse = min(gap, next_gap) > MAX_GAP * voxel_size
        if is_sparse and (on_wall[i] or on_wall[i + 1]):
            continue
        steps = int(gap / voxel_size) + 1 if on_wall[i] and gap <= MAX_GAP * voxel_size else 1
        for step in range(steps):
            for column in range(4):
                difference = points[before, column] - points[i, column]
                filled[size, column] = points[i, column] + difference * step / steps
            size += 1
    return filled[:size]
