"""The result of every validation, and the one rule by which it is accepted."""

from __future__ import annotations

import math
from typing import NamedTuple


class Verdict(NamedTuple):
    """How sure a pose is.

    Attributes:
        confidence: from 0 to 1; at one half, the evidence is evenly balanced.
        reason: what limits the confidence, and what to try next. It is the rejection reason.
        degenerate: whether the data leave a direction free. Then there is no pose to be sure of.
        probability: that the pose is right; NaN where that was not calibrated.
    """

    confidence: float
    reason: str
    degenerate: bool = False
    probability: float = math.nan

    def accepts(self, min_confidence: float) -> bool:
        """Return whether to act on the pose. No threshold, not even 0, accepts a degenerate one."""
        return not self.degenerate and self.confidence >= min_confidence


def degenerate(cause: str) -> Verdict:
    """Return the verdict on data that leave a direction free."""
    return Verdict(0.0, f"degenerate: {cause}", degenerate=True)


def from_odds(*objections: tuple[float, str]) -> Verdict:
    """Return the verdict for several (odds against the pose, reason); the largest is named."""
    return Verdict(float(1 / (1 + sum(odds for odds, _ in objections))), max(objections)[1])


def weakest(*verdicts: Verdict) -> Verdict:
    """Return the verdict of tests that must all pass."""
    return min(verdicts, key=lambda verdict: (not verdict.degenerate, verdict.confidence))
