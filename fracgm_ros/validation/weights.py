"""Every fitted number of the verdict on a search: two logistic regressions.

``python -m benchmarks.registration refit`` fits both, and prints them in this form.
"""

from __future__ import annotations

import math
from typing import NamedTuple


class Terms(NamedTuple):
    """The numbers whose logarithms add up to the log odds that a pose is right."""

    support: float  # matches that agree
    detail: float  # inliers off the largest planes
    extent: float  # how far those are spread
    corner: float  # the size of the bare corner, which draws the search to it whether right or not
    ratio: float  # the second-best pose's combined score, over the best one's
    violations: float  # free-space violations per agreeing ray; the mean of both sensors
    violation_count: float  # the same in surfels: a large overlap does not excuse them
    no_viewpoint: float  # 2 if no free space is known, else 1


class Model(NamedTuple):
    """The `weights` of the terms, and terms at which a pose is as likely wrong as right."""

    weights: Terms
    even: Terms

    def log_odds(self, terms: Terms) -> Terms:
        """Return what each term adds to the log odds for the pose."""
        parts = zip(self.weights, terms, self.even, strict=True)
        return Terms(*(weight * math.log(value / even) for weight, value, even in parts))


# From all pairs of four indoor scenes, pairs of lidars, depth cameras and object scanners, and
# simulated pairs: docs/benchmarks.md lists the mix.
# From all pairs of four indoor scenes, pairs of lidars, depth cameras and object scanners, and
# simulated pairs: docs/benchmarks.md lists the mix.
MODEL = Model(
    weights=Terms(
        support=1.08,
        detail=1.49,
        extent=1.48,
        corner=-1.03,
        ratio=-1.31,
        violations=-2.65,
        violation_count=-0.82,
        no_viewpoint=-2.08,
    ),
    even=Terms(
        support=24.6,
        detail=24.3,
        extent=3.51,
        corner=35.1,
        ratio=0.199,
        violations=0.0897,
        violation_count=151.0,
        no_viewpoint=0.952,
    ),
)
# From 1,200 pairs of 2D scans, of seven buildings and a campus.
MODEL_2D = Model(
    weights=Terms(
        support=0.458,
        detail=0.706,
        extent=1.21,
        corner=-0.468,
        ratio=-1.24,
        violations=-1.3,
        violation_count=-0.238,
        no_viewpoint=-0.0549,
    ),
    even=Terms(
        support=16.2,
        detail=8.0,
        extent=2.9,
        corner=22.0,
        ratio=0.164,
        violations=0.215,
        violation_count=113.0,
        no_viewpoint=1.01,
    ),
)
