"""The evidence that a tracked scan is in its place, and the verdict on it."""

from __future__ import annotations

import math
import operator
from typing import NamedTuple

import numpy as np

from fracgm_ros.geometry import Array

# A ray that passes through a mapped surface outweighs this many samples that merely miss theirs.
CROSSING_WEIGHT = 3.0
# Samples that are taken to agree in every direction, so that one stray sample proves nothing.
PSEUDO_COUNT = 1.0
# The share of rays through surfaces that foliage, glass and things that have moved do not explain.
MANY_CROSSING = 0.25
# The share that they often do.
FEW_CROSSING = 0.1
# A share that is as good as none.
LEAST_SHARE = 0.02
# Of four logistic models: a weight for each of `Agreement.features`. They were fitted by
# ``python -m benchmarks.odometry refit``, on the real 3D and 2D recordings and simulated drives. It
# judges single fits, so take new ones only if whole runs gain too (``benchmarks.planar``).
LOCAL_ODDS = (1.96, 0.0, 1.72, 0.0, 0.0, 1.47, 0.41)
LOCAL_RANKING = (0.0, 0.29, 1.13, 0.74, 1.18, 1.65, 3.14)
SAVED_ODDS = (2.82, 5.34, 5.04, 1.15, 0.0, 1.23, 0.84)
SAVED_RANKING = (0.0, 3.29, 3.73, 1.88, 0.69, 0.61, 3.04)


class Agreement(NamedTuple):
    """How a placed scan agrees with a map. Shares are of its samples."""

    coverage: float  # share that has any voxel in reach
    overlap: float  # share that lies on a surface
    inlier_ratio: float  # of those that have a surface in reach, the share that lies on it
    crossing: float  # share whose rays pass through a surface
    worst: float  # of the surfaces that face the worst direction, the share that agrees
    support: float  # the width in samples of the inliers that face a direction: the geometric mean
    weakest: float  # share of the inliers that face the weakest direction

    @classmethod
    def of(
        cls,
        samples: int,
        in_range: int,
        associated: int,
        inliers: float,
        agreeing: Array,
        near: Array,
        crossed: Array,
        axes: Array,
        is_2d: bool,
    ) -> Agreement:
        """Take counts, and 3x3 sums of ``n n^T``: of inliers, associated and crossed surfaces."""
        size = int(axes.sum())
        floor = (PSEUDO_COUNT + 0.005 * inliers) * np.eye(size)
        facing, directions = np.linalg.eigh(agreeing[:size, :size] + floor)
        whitening = directions / np.sqrt(facing)
        tested = (near + CROSSING_WEIGHT * crossed)[:size, :size] + floor
        worst = 1 / np.linalg.eigvalsh(whitening.T @ tested @ whitening)[-1]
        return cls(
            in_range / samples,
            inliers / samples,
            inliers / (associated + 1),
            float(crossed.trace()) / samples,
            float(worst),
            float(facing.prod()) ** (1 / size / (1 if is_2d else 2)),
            float(facing[0] / facing.sum()),
        )

    @property
    def is_off_the_map(self) -> bool:
        """Whether the map lacks most of the scan, and holds nothing that speaks against it."""
        return self.coverage < 0.5 and self.crossing < FEW_CROSSING

    @property
    def is_uncontradicted(self) -> bool:
        """Whether the surfaces that scan and map share agree, in whichever direction they face."""
        return self.worst > 0.75 and self.crossing < FEW_CROSSING

    def objection(self) -> str:
        """Return what speaks most against the fit."""
        if self.crossing > MANY_CROSSING:
            return (
                f"contradicted: {self.crossing:.0%} of the rays pass through the map's surfaces; "
                "the scan may be distorted, or from elsewhere"
            )
        return (
            f"too little overlap: {self.overlap:.0%} of the scan lies on the map; the view may be "
            "blocked, or of another place"
        )

    def features(self) -> list[float]:
        """Return the terms of the models: 1, and logs that grow as the fit gets better."""
        shares = (self.coverage, self.overlap, self.inlier_ratio, self.crossing)
        *fitting, crossing = (math.log(share + LEAST_SHARE) for share in shares)
        return [1.0, *fitting, -crossing, math.log(self.worst), math.log(self.support)]

    def weighed(self, weights: tuple[float, ...]) -> float:
        """Return the value of one of the logistic models."""
        return math.fsum(map(operator.mul, weights, self.features()))


class Thresholds(NamedTuple):
    """What a kind of map asks of a fit.

    Attributes:
        odds: the weights of the log odds that a fit is right, by itself.
        ranking: those of its log likelihood beside other fits of the same scan.
        least_log_odds: under these, a fit is likelier of something that the map lacks.
        failure: the most log weight that missing the prediction costs against that.
        rival_cost: the times that a rival's weight counts against the best pose.
    """

    odds: tuple[float, ...]
    ranking: tuple[float, ...]
    least_log_odds: float
    failure: float
    rival_cost: float


# Nearly every scan belongs in a local map, and nothing else could place it. Where a saved map
# explains little, odometry goes on; so a doubtful pose is worth less than none.
LOCAL_MAP = Thresholds(LOCAL_ODDS, LOCAL_RANKING, -2.5, 1.0, 0.5)
SAVED_MAP = Thresholds(SAVED_ODDS, SAVED_RANKING, -1.0, 2.0, 2.0)
