"""Whether a tracked pose can do without a search, judged by the steps before it."""

from __future__ import annotations

from fracgm_ros.odometry.estimate import PoseEstimate
from fracgm_ros.validation.local import USUAL_INLIER_RATIO, FitQuality

# Free-space violations per inlier. So few prove a pose wherever it lies; a slide along a
# repetitive hall has ten times as many. To these come so many times the recent steps'.
FEW_VIOLATIONS, VIOLATION_GROWTH = 0.01, 2.0
# Share of the recent steps' inlier ratio that a pose must reach. A slide loses the cross walls.
MIN_RELATIVE_INLIER_RATIO = 0.85
# Weight of the latest step in the recent values.
RECENT_WEIGHT = 0.3


class RecentSteps:
    """How well the last few scans fitted, and the last one's `num_degenerate` directions."""

    def __init__(self) -> None:
        self._inlier_ratio, self._violations, self.num_degenerate = USUAL_INLIER_RATIO, 0.0, 0

    def remember(self, estimate: PoseEstimate, weight: float = RECENT_WEIGHT) -> None:
        """Count an accepted estimate among the recent ones."""
        quality = estimate.quality
        self._inlier_ratio += weight * (quality.inlier_ratio - self._inlier_ratio)
        faded = self._violations + RECENT_WEIGHT * (quality.violations - self._violations)
        self._violations = max(faded, quality.violations)
        self.num_degenerate = estimate.num_degenerate

    def fits_as_well(self, quality: FitQuality) -> bool:
        """Return whether what is near the reference lies on it, as it did lately."""
        return quality.inlier_ratio >= MIN_RELATIVE_INLIER_RATIO * self._inlier_ratio

    def is_as_clear(self, quality: FitQuality) -> bool:
        """Return whether free space is violated no more than things that move did lately."""
        return quality.violations <= FEW_VIOLATIONS + VIOLATION_GROWTH * self._violations
