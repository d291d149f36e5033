"""Whether an alignment is good enough to do without a search, judged by the steps before it."""

from __future__ import annotations

import math

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.registration.local import Alignment

# Patches in space seen to be empty, per fitting patch. So few prove a pose wherever it lies; a
# slide along a repetitive hall has ten times as many.
PROVEN_SEEN_THROUGH = 0.01
# A predicted pose may have more where things move, as recent steps show, but never this many.
MAX_SEEN_THROUGH = 0.05
# Share of the recent steps' agreement that a pose must reach. A slide loses the cross walls.
MIN_RELATIVE_AGREEMENT = 0.85
# The agreement of natural scenes, which stands for the recent one at first.
USUAL_AGREEMENT = 0.7
# Weight of the latest step in the recent values.
RECENT_WEIGHT = 0.3
# A reference that lies near less of the scan than this cannot vouch for a pose without a search.
MIN_COVERAGE = 0.5
# A corridor leaves one direction free, and three if the lidar sees only its walls.
MAX_CARRIED = 3
# Length of the mean normal past which a scan shows one plane, which says too little.
ONE_SIDED = 0.9


class RecentSteps:
    """How well the last few scans fitted, and how many directions the last one left `free`."""

    def __init__(self) -> None:
        self._agreement, self._seen_through, self.free = USUAL_AGREEMENT, 0.0, 0

    def remember(self, found: Alignment) -> None:
        """Count an accepted alignment among the recent ones."""
        self._agreement += RECENT_WEIGHT * (found.agreement - self._agreement)
        seen_through = min(found.seen_through, MAX_SEEN_THROUGH)
        self._seen_through += RECENT_WEIGHT * (seen_through - self._seen_through)
        self.free = found.free

    def is_sound(self, found: Alignment, predicted: bool) -> bool:
        """Return whether nothing speaks against a pose. One that was `predicted` needs less."""
        allowed = PROVEN_SEEN_THROUGH + (2 * self._seen_through if predicted else 0.0)
        agrees = found.agreement >= MIN_RELATIVE_AGREEMENT * self._agreement
        return agrees and found.seen_through <= min(allowed, MAX_SEEN_THROUGH)


def confidence_in(found: Alignment) -> float:
    """Return a tracked pose's confidence: one half at the most that may be seen through."""
    return 1 / (1 + (found.seen_through / MAX_SEEN_THROUGH) ** 2)


def is_anchored(found: Alignment, scan: Pyramid) -> bool:
    """Return whether the reference holds enough of the scan for the prediction to do the rest."""
    if found.free == MAX_CARRIED and math.hypot(*scan.patches[:, 3:].mean(axis=0)) > ONE_SIDED:
        return False
    return found.free <= MAX_CARRIED and found.coverage >= MIN_COVERAGE
