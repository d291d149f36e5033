"""One cloud, cleaned, with everything that is computed from it alone."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.cloud.cleaning import bulk_size, clean
from fracgm_ros.cloud.pyramid import RELIABLE_NEIGHBOURS, Pyramid, Surfels, fit_surfels
from fracgm_ros.cloud.resolution import natural_voxel
from fracgm_ros.cloud.views import Viewpoint, Views
from fracgm_ros.cloud.voxel_grid import voxel_means
from fracgm_ros.compute.memory import keep_freed_memory
from fracgm_ros.geometry import as_point, as_points
from fracgm_ros.settings import Settings

MAX_POINTS = 20_000_000
# Fewer surfels than this describe no shape.
MIN_SURFELS = 30
# Where fewer voxels than this share have neighbours that form a surface, voxels are too small.
MIN_SURFACE_SHARE = 0.1
# A cloud may span this many voxels; the hash of cells repeats at twice as many.
MAX_SPAN = 1e6
# The automatic voxel grows until this share of the voxels are reliable surfels, or few are left.
MIN_RELIABLE_SHARE, FEWEST_VOXELS = 0.55, 700
# A target that is kept serves sources that ask for this many voxel sizes in turn.
KEPT_VOXEL_SIZES = 4


class UnusableScanError(Exception):
    """The cloud cannot be registered. The text completes "the source ..."."""


class Scan:
    """A cloud's valid `points`, and its features, computed once and kept for a few voxel sizes."""

    def __init__(self, points: ArrayLike, settings: Settings, origin: ArrayLike | None = None):
        """Take (N, 3) points and, if it is known, the (3,) position of their sensor."""
        keep_freed_memory()
        given = as_points(points, "points")
        self._given, self._features = len(given), settings.features
        self._origin_is_known = origin is not None
        self._origin = np.zeros(3) if origin is None else as_point(origin, "origin")
        usable = given if len(given) <= MAX_POINTS else given[:0]
        self.points = clean(usable, self._origin, settings)
        self._natural_voxel = 0.0
        self._views: dict[float, Views] = {}
        self._reliable_shares: dict[float, float] = {}

    def natural_voxel(self) -> float:
        """Return the voxel size that suits this cloud's density. Raises UnusableScanError."""
        if not self._natural_voxel:
            self._natural_voxel = natural_voxel(self.points, self.size())
        return self._natural_voxel

    def is_resolved_at(self, voxel_size: float) -> bool:
        """Return whether voxels of this size bridge the gaps between most of the cloud's rings.

        If they do not, but larger ones would leave too little to register, it is resolved too.
        """
        if voxel_size not in self._reliable_shares:
            surfels = self._views_at(voxel_size).surfels
            reliable = np.count_nonzero(surfels.neighbours >= RELIABLE_NEIGHBOURS)
            enough = surfels.num_voxels > FEWEST_VOXELS
            self._reliable_shares[voxel_size] = reliable / surfels.num_voxels if enough else 1.0
        return self._reliable_shares[voxel_size] >= MIN_RELIABLE_SHARE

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
            surfels = fit_surfels(voxel_means(self.points, voxel_size), voxel_size, self._features)
            views = Views(surfels, voxel_size, self._features, self._origin, self._origin_is_known)
        self._views = dict([*self._views.items(), (voxel_size, views)][-KEPT_VOXEL_SIZES:])
        return views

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
                f"(0, 0, 0) and within min_range and max_range, and {MIN_SURFELS} are needed; "
                "check the sensor and the ranges, or match a few points as correspondences"
            )
        size = bulk_size(self.points)
        if size == 0:
            raise UnusableScanError("is degenerate: its points coincide; check the sensor")
        return size

    def _require_surfaces(self, surfels: Surfels, voxel_size: float) -> None:
        count, voxels = len(surfels.rows), surfels.num_voxels
        if count >= max(MIN_SURFELS, MIN_SURFACE_SHARE * voxels):
            return
        if voxels < 1.5 * MIN_SURFELS and voxel_size > 2 * self.natural_voxel():
            raise self._unfit_voxel(voxel_size, "large")
        if voxel_size < self.natural_voxel() / 2:
            raise self._unfit_voxel(voxel_size, "small")
        raise UnusableScanError(
            f"is degenerate: only {count} of its {voxels} voxels lie on a "
            "surface, and the rest are sparse or collinear, as from a 2D scanner or a radar; "
            "use a 3D sensor"
        )

    def _unfit_voxel(self, voxel_size: float, fault: str) -> UnusableScanError:
        return UnusableScanError(
            f"shows no surfaces: voxel_size {voxel_size:.3g} is too {fault} for it; "
            f"try {self.natural_voxel():.2g}, or 0 to have it chosen"
        )
