"""One cloud, cleaned, with everything that is computed from it alone."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.cleaning import bulk_size, clean
from fracgm_ros.cloud.pyramid import Pyramid, Surfels, fit_surfels
from fracgm_ros.cloud.resolution import natural_voxel
from fracgm_ros.cloud.viewpoint import find_viewpoint, viewpoint_cost
from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.compute.memory import keep_freed_memory
from fracgm_ros.geometry import Array, as_point, as_points
from fracgm_ros.settings import Settings

# Where a scan is taken to be seen from: its frame's origin, a place that its shape suggests, or
# nowhere in particular.
Viewpoint = Literal["origin", "estimated", "unknown"]
VIEWPOINTS: tuple[Viewpoint, ...] = get_args(Viewpoint)

MAX_POINTS = 20_000_000
# Fewer surfels than this describe no shape.
MIN_SURFELS = 30
# Where fewer voxels than this share have neighbours that form a surface, voxels are too small.
MIN_SURFACE_SHARE = 0.1
# A cloud may span this many voxels; the hash of cells repeats at twice as many.
MAX_SPAN = 1e6
# Cloud radii. An origin farther from the centre is a map's or a world's, not a sensor.
MAX_SENSOR_DISTANCE = 6.0
# Surfels that stand for a cloud when viewpoints are compared.
VIEWPOINT_SURFELS = 1200
# The origin is suspect when another viewpoint costs this much less. The true one is rarely
# so far behind the best; a random one usually is.
VIEWPOINT_COST_TOLERANCE = 0.16


class UnusableScanError(Exception):
    """The cloud cannot be registered. The text completes "the source ..."."""


class Scan:
    """A cloud's valid `points`, and its features, computed once and kept for one voxel size."""

    def __init__(self, points: ArrayLike, settings: Settings, origin: ArrayLike | None = None):
        """Take (N, 3) points and, if it is known, the (3,) position of their sensor."""
        keep_freed_memory()
        given = as_points(points, "points")
        self._given, self._features = len(given), settings.features
        self._origin_is_known = origin is not None
        self._origin = np.zeros(3) if origin is None else as_point(origin, "origin")
        usable = given if len(given) <= MAX_POINTS else given[:0]
        self.points = clean(usable, self._origin, settings)
        self._natural_voxel = self._voxel_size = 0.0
        self._surfels = Surfels(np.empty((0, 6)), np.empty(0))
        self._pyramids: dict[Viewpoint, Pyramid] = {}

    def natural_voxel(self) -> float:
        """Return the voxel size that suits this cloud alone. Raises UnusableScanError."""
        if not self._natural_voxel:
            self._natural_voxel = natural_voxel(self.points, self._size())
        return self._natural_voxel

    def pyramid(self, voxel_size: float, viewpoint: Viewpoint = "origin") -> Pyramid:
        """Return the cloud's features. Raises UnusableScanError.

        Unless the origin is suspect, every `viewpoint` gives the same object.
        """
        if voxel_size != self._voxel_size:
            self._surfels = self._fit_surfels(voxel_size)
            self._voxel_size, self._pyramids = voxel_size, {}
        if viewpoint not in self._pyramids:
            make = {"origin": self._from_origin, "estimated": self._estimated}
            self._pyramids[viewpoint] = make.get(viewpoint, self._unseen)()
        return self._pyramids[viewpoint]

    def _seen_from(self, viewpoint: Array | None) -> Pyramid:
        return Pyramid(self._surfels, self._voxel_size, viewpoint, self._features)

    def _from_origin(self) -> Pyramid:
        pyramid = self._seen_from(self._origin)
        distance = np.linalg.norm(self._origin - pyramid.centre)
        plausible = self._origin_is_known or distance < MAX_SENSOR_DISTANCE * pyramid.radius
        return pyramid if plausible else self._seen_from(None)

    def _estimated(self) -> Pyramid:
        plain = self.pyramid(self._voxel_size)
        if self._origin_is_known:
            return plain
        level = plain.level_for(VIEWPOINT_SURFELS)
        surfels, spacing = plain.downsampled(level), plain.cell_size(level)
        viewpoint, least = find_viewpoint(surfels, spacing, plain.radius)
        origin = plain.viewpoint
        if (
            origin is not None
            and viewpoint_cost(surfels, spacing, origin) < least + VIEWPOINT_COST_TOLERANCE
        ):
            return plain
        return self._seen_from(viewpoint + plain.centre)

    def _unseen(self) -> Pyramid:
        plain = self.pyramid(self._voxel_size)
        trusted = self.pyramid(self._voxel_size, "estimated") is plain
        return plain if trusted or plain.viewpoint is None else self._seen_from(None)

    def _size(self) -> float:
        if self._given > MAX_POINTS:
            raise UnusableScanError(
                f"has {self._given} points, past the limit of {MAX_POINTS}; downsample or crop it"
            )
        if self._given == 0:
            raise UnusableScanError("is empty; check where it comes from")
        if len(self.points) < MIN_SURFELS:
            raise UnusableScanError(
                f"has too few points: {len(self.points)} of {self._given} are finite, not "
                f"(0, 0, 0) and within min_range and max_range, and {MIN_SURFELS} are needed; "
                "check the sensor and the ranges, or match a few points as correspondences"
            )
        size = bulk_size(self.points)
        if size == 0:
            raise UnusableScanError("is degenerate: its points coincide; check the sensor")
        return size

    def _fit_surfels(self, voxel_size: float) -> Surfels:
        if self._size() > MAX_SPAN * voxel_size:
            raise self._unfit_voxel(voxel_size, "small")
        voxels = voxel_means(self.points, voxel_size)
        surfels = fit_surfels(voxels, voxel_size, self._features)
        if len(surfels.rows) >= max(MIN_SURFELS, MIN_SURFACE_SHARE * len(voxels)):
            return surfels
        if len(voxels) < 1.5 * MIN_SURFELS and voxel_size > 2 * self.natural_voxel():
            raise self._unfit_voxel(voxel_size, "large")
        if voxel_size < self.natural_voxel() / 2:
            raise self._unfit_voxel(voxel_size, "small")
        raise UnusableScanError(
            f"is degenerate: only {len(surfels.rows)} of its {len(voxels)} voxels lie on a "
            "surface, and the rest are sparse or collinear, as from a 2D scanner or a radar; "
            "use a 3D sensor"
        )

    def _unfit_voxel(self, voxel_size: float, fault: str) -> UnusableScanError:
        return UnusableScanError(
            f"shows no surfaces: voxel_size {voxel_size:.3g} is too {fault} for it; "
            f"try {self.natural_voxel():.2g}, or 0 to have it chosen"
        )
