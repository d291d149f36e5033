"""The order in which rounds, viewpoints and a guess are tried."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.cloud.scan import Scan, UnusableScanError
from fracgm_ros.cloud.views import Viewpoint
from fracgm_ros.compute.threads import run_all
from fracgm_ros.geometry import Array
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.registration.planar.search import PlanarSearch
from fracgm_ros.registration.result import OutOfTimeError, Stopwatch
from fracgm_ros.registration.search import ROUNDS, Search
from fracgm_ros.settings import Settings

# For the time limit: doubling the voxels takes about this share of the first preparation, and
# estimating two viewpoints about as long as finding hypotheses among 4,000 matches.
COARSER_WORK, VIEWPOINT_WORK = 0.5, 4000**2
# Two viewpoints are on the same side of a cloud if they turn this share of its normals alike.
SAME_SIDE_SHARE = 0.95


class Schedule:
    """Searches between two scans: one, or up to three if a scan's origin is not its sensor."""

    def __init__(
        self,
        scans: tuple[Scan, Scan],
        voxel_size: float,
        settings: Settings,
        watch: Stopwatch,
    ) -> None:
        self._scans, self._voxel_size = scans, voxel_size
        self._settings, self._watch = settings, watch
        self._searches: dict[tuple[Pyramid, ...], Search] = {}

    def propose(self, guess: Array | None, thorough: bool) -> Iterator[Search]:
        """Run round after round, from cheap to thorough; yield a search when it has new poses.

        A 4x4 `guess` of ``T_target_source`` comes last, so that a wrong one spoils nothing. It is
        tried even if the time limit has ended the rounds.
        """
        with suppress(OutOfTimeError):
            yield from self._rounds(thorough)
        if guess is not None:
            for search in islice(self._searches.values(), 1 if self._watch.ran_out else None):
                search.add_guess(guess)
                yield search

    def coarser(self, guess: Array | None) -> Search | None:
        """Return a search with voxels twice as large, after one round.

        Returns None if too few voxels or too little time are left.
        """
        try:
            with self._watch.stage("surfaces", work=COARSER_WORK):
                source, target = (scan.pyramid(2 * self._voxel_size) for scan in self._scans)
            search = self._new_search(source, target)
            if guess is not None:
                search.add_guess(guess, level=2)
            search.run(ROUNDS[0 if search.pair.is_2d else 1])
        except (UnusableScanError, OutOfTimeError):
            return None
        return search

    def _rounds(self, thorough: bool) -> Iterator[Search]:
        """The two rounds on the coarsest keypoints take each cloud's origin for its sensor."""
        first, second, *finer = ROUNDS
        from_origins = self._search("origin")
        yield from (from_origins for size in (first, second) if from_origins.run(size))
        if not thorough:
            return
        self._watch.require("hypotheses", VIEWPOINT_WORK)
        with self._watch.stage("viewpoints"):
            estimated = self._search("estimated")
            self._search("unknown")
        others = [search for search in self._searches.values() if search is not from_origins]
        # Viewpoints on one side of the surfaces give the same matches: only free space differs.
        same_side = _face_alike(from_origins.pair, estimated.pair)
        for search in others:
            shares_matches = same_side and search is estimated
            if search.adopt(from_origins) if shares_matches else search.run(second):
                yield search
        searches = [from_origins] if same_side else [from_origins, *others]
        yield from (search for size in finer for search in searches if search.run(size))

    def _search(self, viewpoint: Viewpoint) -> Search:
        threads = self._settings.threads if viewpoint != "origin" else 1  # those are at hand
        tasks = [partial(scan.pyramid, self._voxel_size, viewpoint) for scan in self._scans]
        source, target = run_all(tasks, threads)
        if (source, target) not in self._searches:
            self._searches[source, target] = self._new_search(source, target)
        return self._searches[source, target]

    def _new_search(self, source: Pyramid, target: Pyramid) -> Search:
        pair = CloudPair(source, target, self._settings.threads, self._settings.motion)
        kind = PlanarSearch if pair.is_2d else Search
        return kind(pair, self._settings, self._watch)


def _face_alike(pair: CloudPair, other: CloudPair) -> bool:
    """Return whether two pairs of viewpoints turn nearly all normals the same way."""
    clouds = (pair.source, other.source), (pair.target, other.target)
    cosines = (np.einsum("ni,ni->n", a.surfels[:, 3:], b.surfels[:, 3:]) for a, b in clouds)
    return pair.signed and all(np.mean(each > 0) >= SAME_SIDE_SHARE for each in cosines)
