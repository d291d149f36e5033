"""The steps from matched rows to a verdict: clean, propose poses, solve with FracGM, validate."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracgm_ros.consensus.matches import Matches
from fracgm_ros.geometry import Array, as_numbers, rigid
from fracgm_ros.registration.correspondence_noise import covariance, noise_factor
from fracgm_ros.registration.correspondence_scale import propose_scales
from fracgm_ros.registration.correspondence_search import propose_poses
from fracgm_ros.registration.result import Registration, Stopwatch
from fracgm_ros.settings import Settings
from fracgm_ros.solver.arguments import as_matches, as_noise_bound, make_rows
from fracgm_ros.solver.motion import motion_model
from fracgm_ros.validation.correspondences import validate_matches

# A row's bound in standard deviations per axis: 97% of Gaussian errors in 3D are shorter.
BOUND_PER_SIGMA = 3.0
# The first guess at an automatic bound, as a share of the cloud's radius: about the error of
# feature matches in a room or a street. The residuals then correct it, this many times.
GUESS_PER_RADIUS = 0.06
NOISE_ROUNDS = 2
# The verdict uses at most this many guesses as its bound: a wider one would hide second-best poses.
MAX_VERDICT_FACTOR = 1.5


def register_correspondences(
    source: ArrayLike,
    target: ArrayLike,
    noise_bound: ArrayLike | None = 0.1,
    *,
    sigma: ArrayLike | None = None,
    estimate_scale: bool = False,
    **settings: Any,
) -> Registration:
    """Return ``T_target_source`` for matched points, most of which may be wrong, with a verdict.

    Args:
        source: (N, 3) points; or (N, 2), whose `motion` is planar.
        target: (N, 3) points; row i matches row i of `source`. Rows that are not finite are
            ignored; `inliers` are the caller's row numbers all the same.
        noise_bound: the largest error of a right match, in the points' unit: one value, or (N,).
            None or 0 chooses it from the data.
        sigma: (N,) standard deviations of each row's error per axis. They weight the rows, and
            replace `noise_bound` by 3 sigma.
        estimate_scale: solve for a similarity, ``p_target = T @ (scale * p_source)``. The bounds
            are then in the target's unit.
        settings: any of `Settings`, such as `pruning`, `method` or `min_confidence`.

    Raises:
        ValueError: for a wrong argument. Matches that prove no pose give a rejected result.
    """
    if noise_bound is not None and np.ndim(noise_bound) > 0:
        bound = as_noise_bound(noise_bound, len(as_matches(source, target)[0]))
        noise_bound, sigma = None, bound / BOUND_PER_SIGMA if sigma is None else sigma
    chosen = Settings().updated(noise_bound=noise_bound, **settings)
    if (
        np.shape(as_numbers(source, "source"))[1:]
        == (2,)
        == np.shape(as_numbers(target, "target"))[1:]
    ):
        chosen = chosen.updated(motion="planar")
    return register_rows(source, target, chosen, sigma, estimate_scale)


def register_rows(
    source: ArrayLike,
    target: ArrayLike,
    settings: Settings,
    sigma: ArrayLike | None = None,
    estimate_scale: bool = False,
) -> Registration:
    """Do the work of `register_correspondences` with ready-made `settings`."""
    watch = Stopwatch()
    automatic = sigma is None and not settings.noise_bound
    with watch.stage("clean"):
        source, target = as_matches(source, target)
        bound: Array | float = settings.noise_bound or 1.0
        if sigma is not None:
            bound = BOUND_PER_SIGMA * as_noise_bound(sigma, len(source), "sigma")
        rows = make_rows(source, target, bound)
        finite = rows[6] > 0
        usable = Matches(rows, motion_model(settings.motion, False)).where(finite)
        distinct = usable.distinct()

    if len(distinct) < 3:
        reason = (
            f"fewer than three matches: {len(distinct)} of {len(source)} rows are finite and "
            "distinct, which is degenerate; send at least three that are not on one line"
        )
        result = Registration(False, reason, noise_bound=settings.noise_bound)
    else:
        scale = 1.0
        if estimate_scale:
            with watch.stage("scale"):
                scale = _find_scale(distinct, settings, automatic)
            distinct, usable = distinct.resized(scale), usable.resized(scale)
        guess = GUESS_PER_RADIUS * distinct.radius() if automatic else 1.0
        result, factor = _register(distinct.scaled(guess), settings, automatic, watch)
        with watch.stage("verdict"):
            result = _with_inliers(result, usable.scaled(guess * factor), np.flatnonzero(finite))
        result = replace(result, scale=scale)
    return watch.stamp(replace(result, matches=np.stack([source, target], axis=1)))


def _find_scale(matches: Matches, settings: Settings, automatic: bool) -> float:
    """Return the scale of the similarity that has most support; 1 if there is none."""
    found = [(0.0, 1.0)]
    for scale in propose_scales(matches):
        resized = matches.resized(scale)
        resized = resized.scaled(GUESS_PER_RADIUS * resized.radius() if automatic else 1.0)
        if (pose := propose_poses(resized, settings.updated(pruning="greedy")).best) is not None:
            for _ in range(NOISE_ROUNDS):
                growth = resized.best_scale(pose, settings)
                middle = resized.source[np.argmin(resized.residuals(pose))]
                pose = pose @ rigid(None, (1 - growth) * middle)
                scale, resized = scale * growth, resized.resized(growth)
                pose = resized.improve(pose, settings.c)
            found.append((resized.support(resized.residuals(pose)), scale))
            if validate_matches(resized, pose, []).accepts(0.99):
                return scale
    return max(found)[1]


def _register(
    matches: Matches, settings: Settings, automatic: bool, watch: Stopwatch
) -> tuple[Registration, float]:
    """Return the pose with its verdict, and the factor that `automatic` bounds were given."""
    with watch.stage("consensus"):
        transform, others, proven = propose_poses(matches, settings)
    if transform is None:
        reason = (
            f"no three of the {len(matches)} matches agree on their distances; check that both "
            "sides have one unit and scale, or raise noise_bound"
        )
        return Registration(False, reason, clique_proven=proven), 1.0

    with watch.stage("solve"):
        for _ in range(NOISE_ROUNDS if automatic else 1):
            factor = noise_factor(matches, transform) if automatic else 1.0
            solution = matches.scaled(factor).solve_near(transform, settings)
            transform = transform if solution is None else solution.transform

    with watch.stage("verdict"):
        strict = matches.scaled(min(factor, MAX_VERDICT_FACTOR))
        verdict = validate_matches(strict, transform, others)
        accepted = verdict.accepts(settings.min_confidence)
        result = Registration(
            accepted, verdict.reason, transform, verdict.confidence, clique_proven=proven
        )
        if solution is not None:
            result = replace(result, iterations=solution.iterations, converged=solution.converged)
        if accepted and verdict.confidence > 0:
            spread = covariance(matches.scaled(factor), transform, settings.c)
            result = replace(result, covariance=spread)
    return result, factor


def _with_inliers(result: Registration, usable: Matches, numbers: Array) -> Registration:
    """Add what fits the result's transform, among all usable rows, repeated ones included."""
    residual = usable.residuals(result.transform)
    fits = residual <= 1
    count = int(np.count_nonzero(fits))
    return replace(
        result,
        reason=f"{count} of {len(usable)} matches agree" if result.accepted else result.reason,
        inliers=numbers[fits],
        overlap=count / len(usable),
        rmse=math.sqrt(np.mean((residual * usable.bound)[fits] ** 2)) if count else math.nan,
        noise_bound=float(np.median(usable.bound)),
    )
