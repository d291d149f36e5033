"""Whether a tracked pose can do without a search, judged by the steps before it."""

from __future__ import annotations

from fracgm_ros.odometry.estimate import PoseEstimate
from fracgm_ros.validation.local import MAX_VIOLATIONS, USUAL_INLIER_RATIO, FitQuality

# Free-space violations per inlier. So few prove a pose wherever it lies; a slide along a
# repetitive hall has ten times as many.
FEW_VIOLATIONS = 0.01
# Share of the recent steps' inlier ratio that a pose must reach. A slide loses the cross walls.
MIN_RELATIVE_INLIER_RATIO = 0.85
# Weight of the latest step in the recent values.
RECENT_WEIGHT = 0.3


class RecentSteps:
    """How well the last few scans fitted, and the last one's `num_degenerate` directions."""

    def __init__(self) -> None:
        self._inlier_ratio, self._violations, self.num_degenerate = USUAL_INLIER_RATIO, 0.0, 0

    def remember(self, estimate: PoseEstimate) -> None:
        """Count an accepted estimate among the recent ones."""
        quality = estimate.quality
        self._inlier_ratio += RECENT_WEIGHT * (quality.inlier_ratio - self._inlier_ratio)
        violations = min(quality.violations, MAX_VIOLATIONS)
        self._violations += RECENT_WEIGHT * (violations - self._violations)
        self.num_degenerate = estimate.num_degenerate

    def fits_as_usual(self, quality: FitQuality, as_predicted: bool) -> bool:
        """Return whether nothing speaks against a pose.

        One that lies where it was predicted may violate more free space where things move.
        """
        allowed = FEW_VIOLATIONS + (2 * self._violations if as_predicted else 0.0)
        fits = quality.inlier_ratio >= MIN_RELATIVE_INLIER_RATIO * self._inlier_ratio
        return fits and quality.violations <= min(allowed, MAX_VIOLATIONS)
