"""A tracked scan's posterior, as the `Registration` that users get."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.geometry import Array, invert, rotated
from fracgm_ros.registration.result import Registration
from fracgm_ros.tracking.hypotheses import LEAST_VARIANCE, Posterior, free_directions
from fracgm_ros.tracking.residuals import SIGMAS
from fracgm_ros.tracking.state import POSE


def report(posterior: Posterior, earlier: Array, pose: Array, voxel_size: float) -> Registration:
    """Return the evidence for a scan's 4x4 `pose`, as a transform into the frame `earlier`."""
    best, search, transform = posterior.best, posterior.search, invert(earlier) @ pose
    fit, reason = best.fit, posterior.verdict.reason
    if posterior.accepted:
        how = "found by a search" if best.verdict else "tracked from the predicted pose"
        reason = f"{fit.agreement.overlap:.0%} overlap, {how}"
        if fit.free.size:
            reason += (
                f"; the prediction carries {free_directions(best)}, which no surface constrains"
            )
    covariance = posterior.hypotheses[0].state.covariance[POSE, POSE] + LEAST_VARIANCE * np.eye(6)
    result = Registration(
        posterior.accepted,
        reason,
        transform,
        posterior.verdict.confidence,
        rotated(covariance, transform),
        overlap=fit.agreement.overlap,
        rmse=fit.residuals.rmse(),
        voxel_size=voxel_size,
        noise_bound=SIGMAS * fit.residuals.noise,
        iterations=fit.iterations,
        converged=fit.converged,
    )
    if search is None:
        return result
    return replace(
        result, matches=search.matches, inliers=search.inliers, clique_proven=search.clique_proven
    )
