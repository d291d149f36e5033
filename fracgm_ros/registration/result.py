"""What a registration returns."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.settings import Settings
from fracgm_ros.validation.verdict import Verdict

# Variance (length^2 or rad^2) of a direction that nothing is known about. Finite, because
# filters that subscribe to a pose invert its covariance.
UNKNOWN_VARIANCE = 1e6


@dataclass(frozen=True, eq=False)
class Registration:
    """A transform, the verdict on it, and the evidence. Lengths are in the clouds' unit.

    Attributes:
        accepted: whether the evidence is strong enough to act on the transform.
        reason: the verdict in words; after a rejection, also what to try next.
        transform: 4x4 ``T_target_source``; the best estimate, or identity if there is none.
        confidence: strength of the evidence, 0 to 1, compared with ``min_confidence``.
        covariance: 6x6 in ROS's order: x, y, z of the source frame's origin, then rotation
            about the target's fixed x, y, z axes (rad).
        inliers: sorted indices of the matches that agree with the transform. For
            correspondences these are the caller's row numbers.
        matches: (M, 2, 3); each match's source point and target point, in their own frames.
        overlap: share of the smaller cloud (or of the correspondences) that fits, 0 to 1.
        rmse: root mean square distance of what fits; NaN if nothing does.
        voxel_size: the finest voxel edge, given or chosen; 0 for correspondences.
        noise_bound: the noise bound, given or chosen.
        clique_proven: with ``pruning="max_clique"``, whether the search finished; else None.
        timings: seconds per stage, and their "total".
        iterations: FracGM iterations of the solve that gave the transform; 0 if there was none.
        converged: whether that solve ended with the norm of psi at or below ``tolerance``.
        probability: that the transform is right, calibrated for `register`; else NaN.
        scale: ``p_target = transform @ (scale * p_source)``; 1 unless it was estimated.
    """

    accepted: bool
    reason: str
    transform: Array = field(default_factory=lambda: np.eye(4))
    confidence: float = 0.0
    covariance: Array = field(default_factory=lambda: UNKNOWN_VARIANCE * np.eye(6), repr=False)
    inliers: Array = field(default_factory=lambda: np.empty(0, np.int64), repr=False)
    matches: Array = field(default_factory=lambda: np.empty((0, 2, 3)), repr=False)
    overlap: float = 0.0
    rmse: float = math.nan
    voxel_size: float = 0.0
    noise_bound: float = 0.0
    clique_proven: bool | None = None
    timings: dict[str, float] = field(default_factory=dict, repr=False)
    iterations: int = 0
    converged: bool = False
    probability: float = math.nan
    scale: float = 1.0


def from_alignment(
    alignment: Alignment, verdict: Verdict, overlap: float, summary: str, settings: Settings
) -> Registration:
    """Return the result of a validated alignment. `summary` is its reason if it is accepted."""
    accepted, fine = verdict.accepts(settings.min_confidence), alignment.fine
    return Registration(
        accepted,
        summary if accepted else verdict.reason,
        alignment.transform,
        verdict.confidence,
        alignment.covariance,
        overlap=overlap,
        rmse=fine.fit.rmse,
        voxel_size=alignment.pair.voxel_size,
        noise_bound=fine.noise_bound,
        iterations=fine.iterations,
        converged=fine.converged,
        probability=verdict.probability,
    )


class OutOfTimeError(Exception):
    """The next stage would end after the time limit."""


class Stopwatch:
    """Adds up the time that each stage of one registration takes, and keeps it within a limit.

    Attributes:
        ran_out: whether a stage was left out for lack of time.
    """

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._seconds: dict[str, float] = {}
        self._seconds_per_work: dict[str, float] = {}
        self._deadline, self.ran_out = math.inf, False

    def limit(self, seconds: float) -> None:
        """Allow `seconds` from now, unless an earlier limit ends sooner. 0 is no limit."""
        self._deadline = min(self._deadline, time.perf_counter() + (seconds or math.inf))

    @property
    def remaining(self) -> float:
        """The seconds until the limit; 0 after it."""
        return max(self._deadline - time.perf_counter(), 0.0)

    def require(self, name: str, work: float) -> None:
        """Raise OutOfTimeError unless `work` fits in the limit, at the last pace of that stage."""
        if work * self._seconds_per_work.get(name, 0.0) >= self.remaining:
            self.ran_out = True
            raise OutOfTimeError(name)

    @contextmanager
    def stage(self, name: str, work: float = 0.0) -> Iterator[None]:
        """Count the time inside the block toward `name`.

        A stage that states its `work`, in any unit of its own, starts only if it can end in time.
        """
        if work:
            self.require(name, work)
        start = time.perf_counter()
        yield
        seconds = time.perf_counter() - start
        self._seconds[name] = self._seconds.get(name, 0.0) + seconds
        if work:
            self._seconds_per_work[name] = seconds / work

    def stamp(self, result: Registration) -> Registration:
        """Return `result` with these stages added to its own, and the "total" so far."""
        own = result.timings
        stages = {name: own.get(name, 0.0) + value for name, value in self._seconds.items()}
        return replace(
            result, timings={**own, **stages, "total": time.perf_counter() - self._start}
        )
