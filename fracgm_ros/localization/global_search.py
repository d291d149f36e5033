"""The first fix: candidates are kept, and compared on all that was seen, until one is left."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.geometry import Array, invert, pose_error
from fracgm_ros.icp.pair import DISTINCT_POSES, CloudPair
from fracgm_ros.localization.places import Places, reach_of
from fracgm_ros.localization.proposals import propose
from fracgm_ros.odometry.local_map import LocalMap
from fracgm_ros.odometry.step import TrackedScan
from fracgm_ros.registration.clouds import register_scans
from fracgm_ros.registration.local import align_from
from fracgm_ros.registration.result import Registration
from fracgm_ros.settings import Settings
from fracgm_ros.tracking.sensor import Frame
from fracgm_ros.validation.local import FitQuality, measure_quality

# While nothing new is seen, the map is searched again only after this many scans.
IDLE_SCANS = 10
# New candidates of each search, and old ones that are kept.
PROPOSED, KEPT = 6, 3
# A candidate needs this share of the cloud to lie on the map. A fifth of the objects may be gone.
MIN_OVERLAP = 0.45
# The same in 2D, where the legs of furniture and the like count as near, but rarely as inliers.
MIN_OVERLAP_2D = 0.33
# The second-best candidate is out when it has less than this share of the best one's score.
MAX_SCORE_RATIO = 0.6
# Each search is one more chance for noise to pass that. After so many, the share falls, to half.
FREE_SEARCHES = 5
# And the best must leave less than this share as much of the cloud unexplained: between two places
# with the right walls and the wrong furniture, scores differ by chance.
MAX_UNEXPLAINED_RATIO = 0.92


class MapFit(NamedTuple):
    """A cloud aligned to a `reference` part of the map, by the 4x4 `transform`."""

    reference: Frame
    transform: Array
    quality: FitQuality

    @property
    def pose(self) -> Array:
        """The 4x4 ``T_map_cloud``."""
        pose: Array = self.reference.pose @ self.transform
        return pose


class GlobalSearch:
    """Finds a track's odometry frame in the map.

    If it `is_after_leap`, odometry's local map may join two places, so it fuses its own.
    """

    def __init__(self, is_after_leap: bool = False) -> None:
        self._is_after_leap = is_after_leap
        self._own_map: LocalMap | None = None
        self._candidates: list[Array] = []  # T_map_odom
        self._searches = self._idle = 0
        self._searched: tuple[Frame, Registration] | None = None

    def find(self, scan: TrackedScan, places: Places, settings: Settings) -> Registration:
        """Return the ``T_map_odom`` for all that was seen, or why it is not known yet.

        `settings` must name the map's voxel size. Raises UnusableScanError.
        """
        local_map, self._idle = scan.local_map, self._idle + 1
        if self._is_after_leap:
            if self._own_map is None:
                self._own_map = LocalMap(*local_map.last, local_map.voxel_size)
            elif scan.is_key_frame:
                self._own_map.insert(*local_map.last, local_map.voxel_size)
            local_map, self._own_map.last = self._own_map, local_map.last
        seen = local_map.cloud(with_last=self._idle >= IDLE_SCANS)
        if self._searched is None or self._searched[0] is not seen:
            self._searched, self._idle = (seen, self._find(seen, places, settings)), 0
        return self._searched[1]

    def forget_result(self) -> None:
        """Search again at the next scan, even if it shows nothing new."""
        self._searched = None

    def _find(self, seen: Frame, places: Places, settings: Settings) -> Registration:
        self._searches += 1
        max_ratio = MAX_SCORE_RATIO * min(max(math.sqrt(FREE_SEARCHES / self._searches), 0.5), 1.0)
        ranked = self._rank(seen, places, settings)
        result = _conclude(seen.scan, ranked, max_ratio, settings)
        T_seen_odom = invert(seen.pose)
        self._candidates = [each.pose @ T_seen_odom for each in ranked[:KEPT]]
        return replace(result, transform=result.transform @ T_seen_odom)

    def _rank(self, seen: Frame, places: Places, settings: Settings) -> list[MapFit]:
        """Return the distinct poses of what was seen, aligned to the map, best first."""
        cloud = seen.scan.pyramid(settings.voxel_size)
        found: list[MapFit] = []
        apart, reach = DISTINCT_POSES * settings.voxel_size, reach_of(cloud)

        def is_new(pose: Array) -> bool:
            return all(separation(pose, other.pose, cloud.radius) > apart for other in found)

        count = PROPOSED * (3 if cloud.is_2d else 1)  # They cost far less in 2D.
        kept = [T_map_odom @ seen.pose for T_map_odom in self._candidates]
        for pose in [*propose(cloud, places.whole, count, settings), *kept]:
            with suppress(UnusableScanError):
                if is_new(pose):
                    nearby = places.around(pose[:3, 3], reach)
                    estimate = _placed(seen.scan, nearby, pose, settings)
                    found += [estimate] if is_new(estimate.pose) else []
        return sorted(found, key=_score, reverse=True)


def _placed(scan: Scan, nearby: Frame, pose: Array, settings: Settings) -> MapFit:
    clouds = scan.pyramid(settings.voxel_size), nearby.scan.pyramid(settings.voxel_size)
    start = invert(nearby.pose) @ pose
    alignment = align_from(CloudPair(*clouds, motion=settings.motion), start, 2, settings)
    alignment = alignment.carried(start)
    return MapFit(nearby, alignment.transform, measure_quality(alignment))


def separation(T_parent_a: Array, T_parent_b: Array, radius: float) -> float:
    """Return about how far apart two poses put points that lie `radius` from the sensor."""
    angle, distance = pose_error(T_parent_a, T_parent_b)
    return math.hypot(distance, radius * math.radians(angle))


def _score(estimate: MapFit) -> float:
    """In a map, what a pose leaves unexplained counts against it too."""
    return estimate.quality.score * estimate.quality.coverage**3


def _ratio(best: MapFit, second: MapFit) -> float:
    """Return how well the second-best candidate fits, as a share of the best."""
    ours, theirs = best.quality.fitting, second.quality.fitting
    explains_more = 1 - ours < MAX_UNEXPLAINED_RATIO * (1 - theirs)
    return max(_score(second) / _score(best), 0.0 if explains_more else theirs / ours)


def _conclude(
    scan: Scan, ranked: list[MapFit], max_ratio: float, settings: Settings
) -> Registration:
    """Return the ``T_map_scan`` of the best candidate, if it is alone and a search proves it."""
    overlap = ranked[0].quality.fitting if ranked else 0.0
    if overlap < (MIN_OVERLAP_2D if scan.is_2d else MIN_OVERLAP):
        return Registration(
            False,
            f"too little overlap: at best {overlap:.0%} of what was seen lies on the map; check "
            "that the map is of this place",
        )
    best, *others = ranked
    if others and (ratio := _ratio(best, others[0])) > max_ratio:
        return Registration(
            False,
            f"ambiguous: another place fits {ratio:.0%} as well; move on until the view tells them "
            "apart, or give an initial pose",
        )
    nearby, guess = best.reference, best.transform
    result = register_scans(scan, nearby.scan, settings, guess)
    radius = scan.pyramid(settings.voxel_size).radius
    if (
        result.accepted
        and separation(result.transform, guess, radius) > DISTINCT_POSES * settings.voxel_size
    ):
        return Registration(False, "ambiguous: two poses close to each other fit; move on")
    return replace(
        result,
        transform=nearby.pose @ result.transform,
        matches=np.empty((0, 2, 3)),
        inliers=result.inliers[:0],
    )
