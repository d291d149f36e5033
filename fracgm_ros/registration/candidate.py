"""The best pose of a search: aligned with FracGM, compared with its look-alikes, and validated."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracgm_ros.icp.alignment import Alignment, align_pair
from fracgm_ros.icp.outline import bound_by_outline
from fracgm_ros.registration.result import Registration, Stopwatch, from_alignment
from fracgm_ros.registration.search import Search
from fracgm_ros.settings import Settings
from fracgm_ros.validation.clouds import validate_pose
from fracgm_ros.validation.evidence import Evidence, gather_evidence
from fracgm_ros.validation.ranking import Ranking
from fracgm_ros.validation.sizes import validate_scale
from fracgm_ros.validation.verdict import Verdict

# So much detail and support stand behind this confidence that a twin would have had matches too.
BEYOND_LOOK_ALIKES = 0.99
# Under these odds a pose is neither accepted nor near the right one, so its twins do not matter.
HOPELESS_ODDS = 0.02
# Two finalists this close, as a share of what makes poses different, align to the same pose.
SAME_BASIN = 0.1


class Candidate(NamedTuple):
    """A pose with everything that its verdict rests on."""

    search: Search
    ranking: Ranking
    alignment: Alignment
    evidence: Evidence
    verdict: Verdict

    def preference(self, settings: Settings) -> tuple[bool, float]:
        """Order accepted poses by confidence, and the others by how likely they are."""
        if self.verdict.accepts(settings.min_confidence):
            return True, self.verdict.confidence
        return False, self.evidence.odds

    def report(self, settings: Settings) -> Registration:
        """Return the result for the caller."""
        search, alignment, overlap = self.search, self.alignment, self.evidence.overlap
        pair, matches = search.pair, search.matches
        inliers = np.flatnonzero(matches.residuals(pair.centred(alignment.transform)) <= 1)
        proof = "no other pose fits" if pair.is_2d else f"{len(inliers)} matches agree"
        summary = f"{overlap:.0%} overlap, and {proof}"
        ends = matches.source + pair.source.centre, matches.target + pair.target.centre
        return replace(
            from_alignment(alignment, self.verdict, overlap, summary, settings),
            voxel_size=pair.voxel_size,
            inliers=inliers,
            matches=np.stack(ends, axis=1),
            noise_bound=search.noise_bound,
            clique_proven=search.clique_proven,
        )


def best_candidate(
    search: Search, previous: Candidate | None, settings: Settings, watch: Stopwatch
) -> Candidate | None:
    """Return the search's best pose, or None; `previous` is what its last round gave."""
    with watch.stage("verdict"):
        found = _validated(search, previous, settings)
    if found is None:
        return None
    doubtful = found.evidence.odds > HOPELESS_ODDS and found.verdict.confidence < BEYOND_LOOK_ALIKES
    if doubtful and search.add_look_alikes(found.alignment.pose):
        with watch.stage("verdict"):
            found = _validated(search, found, settings) or found
    if found.verdict.accepts(settings.min_confidence):
        with watch.stage("verdict"):
            found = found._replace(verdict=validate_scale(found.alignment) or found.verdict)
    return found


def _validated(search: Search, previous: Candidate | None, settings: Settings) -> Candidate | None:
    if (ranking := search.ranking()) is None:
        return None
    pair, pose = search.pair, ranking.best.poses[0]
    if previous and pair.separation(pose, previous.ranking.best.poses[0]) < SAME_BASIN:
        alignment = previous.alignment
    else:
        alignment = bound_by_outline(align_pair(pair, pose, settings))
    evidence = gather_evidence(alignment, ranking)
    verdict = validate_pose(alignment, evidence)
    return Candidate(search, ranking, alignment, evidence, verdict)
