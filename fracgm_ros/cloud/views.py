"""One cloud's surfels as seen from its origin, from an estimated viewpoint, or from none."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np

from fracgm_ros.cloud.pyramid import Pyramid, Surfels
from fracgm_ros.cloud.range_image import BEHIND, classify_by_range
from fracgm_ros.cloud.viewpoint import find_viewpoint, viewpoint_cost
from fracgm_ros.geometry import Array

# Where a scan is taken to be seen from: its frame's origin, a place that its shape suggests, or
# nowhere in particular.
Viewpoint = Literal["origin", "estimated", "unknown"]
VIEWPOINTS: tuple[Viewpoint, ...] = get_args(Viewpoint)

# Cloud radii. An origin farther from the centre is a map's or a world's, not a sensor.
MAX_SENSOR_DISTANCE = 6.0
# A 2D cloud that hides more of itself from its origin is a map.
MAX_HIDDEN_SHARE = 0.4
# The origin is suspect when another viewpoint costs so much less: the true one is rarely that far
# behind the best. A quick comparison on few surfels, with a low bar, clears most true origins.
QUICK_SURFELS, QUICK_TOLERANCE = 300, 0.02
THOROUGH_SURFELS, THOROUGH_TOLERANCE = 1200, 0.08


class Views:
    """The `surfels` of one voxel size, and a pyramid of them for each kind of viewpoint."""

    def __init__(
        self,
        surfels: Surfels,
        voxel_size: float,
        features: str,
        origin: Array | None,
        is_known: bool,
    ) -> None:
        """`is_known` says whether the user named the (3,) `origin` as the sensor's position.

        A map has none.
        """
        self.surfels, self._voxel_size, self._features = surfels, voxel_size, features
        self._origin, self._origin_is_known = origin, is_known
        self._pyramids: dict[Viewpoint, Pyramid] = {}

    def pyramid(self, viewpoint: Viewpoint) -> Pyramid:
        """Return the features. Unless the origin is suspect, every `viewpoint` gives the same."""
        if viewpoint not in self._pyramids:
            make = {"origin": self._from_origin, "estimated": self._estimated}
            self._pyramids[viewpoint] = make.get(viewpoint, self._unseen)()
        return self._pyramids[viewpoint]

    def _seen_from(self, viewpoint: Array | None) -> Pyramid:
        return Pyramid(self.surfels, self._voxel_size, viewpoint, self._features)

    def _from_origin(self) -> Pyramid:
        pyramid = self._seen_from(self._origin)
        if self._origin is None or self._origin_is_known:
            return pyramid
        distance = float(np.linalg.norm(self._origin - pyramid.centre))
        plausible = distance < MAX_SENSOR_DISTANCE * pyramid.radius
        if plausible and pyramid.is_2d:
            plausible = _hidden_share(pyramid) < MAX_HIDDEN_SHARE
        return pyramid if plausible else self._seen_from(None)

    def _estimated(self) -> Pyramid:
        plain = self.pyramid("origin")
        if self._origin_is_known or plain.is_2d or _better_viewpoint(plain, thorough=False) is None:
            return plain
        viewpoint = _better_viewpoint(plain, thorough=True)
        return plain if viewpoint is None else self._seen_from(viewpoint + plain.centre)

    def _unseen(self) -> Pyramid:
        plain = self.pyramid("origin")
        trusted = self.pyramid("estimated") is plain
        return plain if trusted or plain.viewpoint is None else self._seen_from(None)


def _hidden_share(cloud: Pyramid) -> float:
    """Return the share of the surfels that others hide from the cloud's viewpoint."""
    image = cloud.range_image()
    assert image is not None
    counts = classify_by_range(np.eye(4)[None], cloud.surfels, *image, 3 * cloud.voxel_size)
    return float(counts[0, BEHIND] / len(cloud.surfels))


def _better_viewpoint(cloud: Pyramid, thorough: bool) -> Array | None:
    """Return a centred viewpoint that suits the cloud clearly better than its own, if any does."""
    level = cloud.level_for(THOROUGH_SURFELS if thorough else QUICK_SURFELS)
    surfels, spacing = cloud.downsampled(level), cloud.cell_size(level)
    viewpoint, least = find_viewpoint(surfels, spacing, cloud.radius, thorough)
    if cloud.viewpoint is None:
        return viewpoint
    tolerance = THOROUGH_TOLERANCE if thorough else QUICK_TOLERANCE
    own = viewpoint_cost(surfels, spacing, cloud.viewpoint)
    return viewpoint if own > least + tolerance else None
