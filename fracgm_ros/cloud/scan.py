"""One cloud, cleaned, with everything that is computed from it alone."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.cleaning import bulk_size, clean
from fracgm_ros.cloud.planar import filled, lasting_voxels, lies_in_xy_plane
from fracgm_ros.cloud.pyramid import Pyramid, Surfels, fit_planar_surfels, fit_surfels
from fracgm_ros.cloud.resolution import Resolution, natural_voxel, resolution
from fracgm_ros.cloud.views import Viewpoint, Views
from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.compute.memory import keep_freed_memory
from fracgm_ros.geometry import MAX_POINTS, Array, as_point, as_points
from fracgm_ros.settings import Settings

# Fewer surfels than this describe no shape.
MIN_SURFELS = 30
# Where fewer voxels than this share have neighbours that form a surface, voxels are too small.
MIN_SURFACE_SHARE = 0.1
# A cloud may span this many voxels; the hash of cells repeats at twice as many.
MAX_SPAN = 1e6
# A target that is kept serves sources that ask for this many voxel sizes in turn.
KEPT_VOXEL_SIZES = 6


class UnusableScanError(Exception):
    """The cloud cannot be registered. The text completes "the source ..."."""


class Scan:
    """A cloud's valid `points`, and its features, computed once and kept for a few voxel sizes."""

    def __init__(
        self,
        points: ArrayLike,
        settings: Settings,
        origin: ArrayLike | None = None,
        *,
        crop: bool = True,
    ) -> None:
        """Take (N, 3) points and, if it is known, the (3,) position of their sensor.

        Unless `crop`, the ranges and the body box do not apply.
        """
        keep_freed_memory()
        given = as_points(points, "points")
        self._given, self._features = len(given), settings.features
        self._origin_is_known = origin is not None
        self._origin = np.zeros(3) if origin is None else as_point(origin, "origin")
        usable = given if len(given) <= MAX_POINTS else given[:0]
        self.points = clean(usable, self._origin, settings if crop else None)
        self.is_2d, self._is_map = lies_in_xy_plane(self.points), False
        self._natural_voxel = self._downsampled_to = 0.0
        self._views: dict[float, Views] = {}
        self._resolutions: dict[float, Resolution] = {}

    @classmethod
    def of_voxels(
        cls, means: Array, voxel_size: float, settings: Settings, origin: Array | None
    ) -> Scan:
        """Return the scan of (N, 3) points that are downsampled to this voxel size already."""
        scan = cls(means, settings, origin, crop=False)
        scan._downsampled_to = voxel_size
        return scan

    @classmethod
    def of_map(cls, points: Array, settings: Settings) -> Scan:
        """Return the scan of a map's valid (N, 3) points, which no one place has seen."""
        scan = cls(points[:0], settings, np.zeros(3))
        scan.points, scan._given, scan._is_map = points, len(points), True
        scan.is_2d = lies_in_xy_plane(points)
        return scan

    @classmethod
    def of_surfels(cls, surfels: Surfels, voxel_size: float, settings: Settings) -> Scan:
        """Return the scan of a part of a map whose normals are known."""
        scan = cls.of_map(surfels.voxels, settings)
        scan._views[voxel_size] = Views(surfels, voxel_size, settings.features, None, True)
        return scan

    def count_given(self, count: int) -> None:
        """Let errors speak of the `count` points that were given before the cloud was cleaned."""
        self._given = count

    def surfels(self, voxel_size: float) -> Surfels:
        """Return the surfels in the cloud's own frame. Raises UnusableScanError."""
        surfels = self._views_at(voxel_size).surfels
        self._require_surfaces(surfels, voxel_size)
        return surfels

    def beyond(self, near: float, settings: Settings) -> Scan:
        """Return the scan without the points within `near` of its sensor."""
        return Scan(self.points, settings.updated(min_range=near, max_range=0), self._origin)

    def voxels(self, voxel_size: float) -> Array:
        """Return the (M, 3) mean of each voxel. Raises UnusableScanError."""
        return self._views_at(voxel_size).surfels.voxels

    def natural_voxel(self) -> float:
        """Return the voxel size that suits this cloud's density. Raises UnusableScanError."""
        if not self._natural_voxel:
            self._natural_voxel = natural_voxel(self.points, self.size(), self.is_2d)
        return self._natural_voxel

    def resolution_at(self, voxel_size: float) -> Resolution:
        """Return how well voxels of this size bridge the gaps between rings."""
        if voxel_size not in self._resolutions:
            self._resolutions[voxel_size] = resolution(self._views_at(voxel_size).surfels)
        return self._resolutions[voxel_size]

    def pyramid(self, voxel_size: float, viewpoint: Viewpoint = "origin") -> Pyramid:
        """Return the cloud's features. Raises UnusableScanError.

        Unless the origin is suspect, every `viewpoint` gives the same object.
        """
        views = self._views_at(voxel_size)
        self._require_surfaces(views.surfels, voxel_size)
        return views.pyramid(viewpoint)

    def _views_at(self, voxel_size: float) -> Views:
        views = self._views.pop(voxel_size, None)
        if views is None:
            if self.size() > MAX_SPAN * voxel_size:
                raise self._unfit_voxel(voxel_size, "small")
            surfels, origin = self._fit_surfels(voxel_size), None if self._is_map else self._origin
            views = Views(surfels, voxel_size, self._features, origin, self._origin_is_known)
        self._views = dict([*self._views.items(), (voxel_size, views)][-KEPT_VOXEL_SIZES:])
        return views

    def _fit_surfels(self, voxel_size: float) -> Surfels:
        points = self.points
        if self.is_2d and self._is_map:
            return fit_planar_surfels(lasting_voxels(points, voxel_size), voxel_size, None)
        if self.is_2d and not self._downsampled_to:
            points = filled(points, self._origin, voxel_size)
        voxels = points if voxel_size == self._downsampled_to else voxel_means(points, voxel_size)
        if self.is_2d:
            return fit_planar_surfels(voxels, voxel_size, self._origin)
        return fit_surfels(voxels, voxel_size, self._features)

    def size(self) -> float:
        """Return the diagonal of the bulk of the points. Raises UnusableScanError."""
        if self._given > MAX_POINTS:
            raise UnusableScanError(
                f"has {self._given} points, past the limit of {MAX_POINTS}; downsample or crop it"
            )
        if self._given == 0:
            raise UnusableScanError("is empty; check where it comes from")
        if len(self.points) < MIN_SURFELS:
            raise UnusableScanError(
                f"has too few points: {len(self.points)} of {self._given} are finite, not "
                f"(0, 0, 0), within min_range and max_range and outside body_box, and "
                f"{MIN_SURFELS} are needed; check the sensor and the ranges, or match a few points "
                "as correspondences"
            )
        size = bulk_size(self.points)
        if size == 0:
            raise UnusableScanError("is degenerate: its points coincide; check the sensor")
        return size

    def _require_surfaces(self, surfels: Surfels, voxel_size: float) -> None:
        count, voxels = np.count_nonzero(surfels.neighbours), len(surfels.voxels)
        if count >= max(MIN_SURFELS // (3 if self.is_2d else 1), MIN_SURFACE_SHARE * voxels):
            return
        if voxels < 1.5 * MIN_SURFELS and voxel_size > 2 * self.natural_voxel():
            raise self._unfit_voxel(voxel_size, "large")
        if voxel_size < self.natural_voxel() / 2:
            raise self._unfit_voxel(voxel_size, "small")
        raise UnusableScanError(
            f"is degenerate: only {count} of its {voxels} voxels lie on a "
            "surface, and the rest are sparse or collinear, as from a radar; a 2D scanner's "
            "points must be in its own frame"
        )

    def _unfit_voxel(self, voxel_size: float, fault: str) -> UnusableScanError:
        return UnusableScanError(
            f"shows no surfaces: voxel_size {voxel_size:.3g} is too {fault} for it; "
            f"try {self.natural_voxel():.2g}, or 0 to have it chosen"
        )
