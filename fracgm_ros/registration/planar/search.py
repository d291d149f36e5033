"""The search between two 2D clouds: one round, which is exhaustive."""

from __future__ import annotations

from fracgm_ros.consensus.hypotheses import first_distinct
from fracgm_ros.registration.planar.correlation import correlate
from fracgm_ros.registration.search import ROUNDS, Round, Search

# Distinct peaks that get the coarse verification, and the best of those, which get the fine one.
HYPOTHESES, FINALISTS = 40, 8


class PlanarSearch(Search):
    """It has no matches."""

    def run(self, size: Round) -> bool:
        if size is not ROUNDS[0]:
            return False
        pair, around = self.pair, None
        if self._window is not None:
            lever = float((pair.source.centre**2).sum() ** 0.5)
            around = self._window.pose[:3, 3] - pair.target.centre, self._window.distance + lever
        with self._watch.stage("hypotheses"):
            poses = correlate(pair, around)
            poses = poses[self._within_window(poses)][: 10 * HYPOTHESES]
            poses = poses[first_distinct(pair.coordinates(poses), HYPOTHESES)]
        if not len(poses):
            return False
        with self._watch.stage("verification"):
            found = self._verify_coarsely(poses, FINALISTS)
        self._add_finalists(list(found.poses), 2, eligible=True)
        return True
