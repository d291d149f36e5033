"""Errors of estimated poses against true ones, defined as evo defines them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from fracgm_ros.geometry import Array, invert, nearest_rotation, rigid, transform_points

# Degrees. A robot has turned, or gone another way, if by more than a lidar's drift on a short run.
MIN_TURN = 2.0
# Share of the positions that decide where a map lies in the truth, and rounds to choose them.
AGREEING_SHARE, TRIMMING_ROUNDS = 0.75, 5


@dataclass(frozen=True, eq=False)
class Errors:
    """Per scan, (N, 2): distance (the clouds' unit) and angle (degrees); NaN where undefined.

    Attributes:
        ape: absolute error. A trajectory is first fitted rigidly to the truth (``evo_ape -a``).
        ape_from_origin: the same with the first poses made to coincide (``--align_origin``).
        rpe: error of the motion since the previous accepted scan (``evo_rpe``).
        truth: (N, 4, 4) true poses in the estimates' frame, placed as for `ape`.
        ape_unaligned: in a map, the error against the truth as it was given.
        T_map_world: in a map, the 4x4 transform by which the truth was moved.
        has_orientation: false if the truth has none; only distances in the APE are defined then.
    """

    ape: Array
    ape_from_origin: Array
    rpe: Array
    truth: Array
    ape_unaligned: Array | None = None
    T_map_world: Array | None = None
    has_orientation: bool = True

    def of_positions(self) -> Errors:
        """Return those errors that do not depend on the truth's orientation."""
        undefined, unaligned = np.full_like(self.ape, np.nan), self.ape_unaligned
        return replace(
            self,
            ape=self.ape * (1, np.nan),
            ape_from_origin=undefined,
            rpe=undefined,
            ape_unaligned=None if unaligned is None else unaligned * (1, np.nan),
            has_orientation=False,
        )


def trajectory_errors(estimates: Array, truth: Array, segments: Array) -> Errors:
    """Compare (N, 4, 4) poses, NaN where unknown. Each of the (N,) segments has its own frame."""
    ape, from_origin, rpe = np.full((3, len(estimates), 2), np.nan)
    placed = np.full_like(truth, np.nan)
    for segment in np.unique(segments[known(estimates) & known(truth)]):
        rows = np.flatnonzero(known(estimates) & known(truth) & (segments == segment))
        estimate, true = estimates[rows], truth[rows]
        T_truth_estimate = fit_rigidly(estimate[:, :3, 3], true[:, :3, 3])
        placed[segments == segment] = invert(T_truth_estimate) @ truth[segments == segment]
        if len(rows) > 1:  # One pose fits any truth exactly.
            ape[rows] = differences(T_truth_estimate @ estimate, true)
            from_origin[rows] = differences(true[0] @ invert(estimate[0]) @ estimate, true)
            rpe[rows[1:]] = differences(_steps(estimate), _steps(true))
    # Positions along a straight line leave the fit free to roll, so its angles say nothing.
    ape[:, 1] = np.nan
    return Errors(ape, from_origin, rpe, placed)


def map_errors(estimates: Array, truth: Array, has_orientation: bool = True) -> Errors:
    """Compare (N, 4, 4) poses in a map with the truth, whose world the map's frame need not be.

    The truth is moved by the one transform that most poses agree on.
    """
    rows = np.flatnonzero(known(estimates) & known(truth))
    if not len(rows):
        return pair_errors(estimates, truth)
    sample = rows[:: len(rows) // 50 + 1]
    moves = [np.eye(4)]
    if has_orientation:
        moves += [*(estimates[sample] @ inverses(truth[sample]))]
    else:
        moves.append(_fit_most(truth[rows, :3, 3], estimates[rows, :3, 3]))
    misses = [np.median(differences(estimates[sample], T @ truth[sample])[:, 0]) for T in moves]
    move, unaligned = moves[int(np.argmin(misses))], pair_errors(estimates, truth).ape
    return replace(pair_errors(estimates, move @ truth), ape_unaligned=unaligned, T_map_world=move)


def sensor_positions(
    estimates: Array, truth: Array, T_body_sensor: Array, segments: Array
) -> Array:
    """Return the sensor's true positions, as (N, 4, 4) translations, from those of a body.

    The truth has no orientation, so the lever arm points where the fitted estimates say.
    """
    result, bodies = truth.copy(), estimates @ inverses(T_body_sensor.reshape(-1, 4, 4))
    result[:, :3, :3], usable = np.eye(3), known(bodies) & known(truth)
    for segment in np.unique(segments[usable]):
        rows = usable & (segments == segment)
        rotation = fit_rigidly(bodies[rows, :3, 3], truth[rows, :3, 3])[:3, :3]
        result[rows, :3, 3] += (estimates[rows, :3, 3] - bodies[rows, :3, 3]) @ rotation.T
    return result


def lacks_orientation(estimates: Array, truth: Array) -> bool:
    """Return whether the truth's orientation is a placeholder: one value, while the robot turns.

    A robot that drives straight shows it too, by going another way than that value says.
    """
    rows = known(estimates) & known(truth)
    if rows.sum() < 2 or np.ptp(truth[rows, :3, :3], axis=0).max() > 1e-9:
        return False
    ours, theirs = (invert(poses[rows][0]) @ poses[rows] for poses in (estimates, truth))
    farthest = np.argmax(np.linalg.norm(theirs[:, :3, 3], axis=1))
    our_way, their_way = ours[farthest, :3, 3], theirs[farthest, :3, 3]
    our_length, their_length = np.linalg.norm(our_way), np.linalg.norm(their_way)
    if not our_length / 2 < their_length < 2 * our_length:  # They differ by more than a heading.
        return False
    turn = Rotation.from_matrix(ours[:, :3, :3]).magnitude().max()
    bearing = math.atan2(np.linalg.norm(np.cross(our_way, their_way)), our_way @ their_way)
    return math.degrees(max(turn, bearing)) > MIN_TURN


def pair_errors(estimates: Array, truth: Array) -> Errors:
    """Compare (N, 4, 4) transforms that share their frames, so that nothing is aligned."""
    ape, undefined = np.full((2, len(estimates), 2), np.nan)
    rows = known(estimates) & known(truth)
    ape[rows] = differences(estimates[rows], truth[rows])
    return Errors(ape, undefined, undefined, truth)


def known(poses: Array) -> Array:
    """Return which of (N, 4, 4) poses are not NaN."""
    mask: Array = np.isfinite(poses[:, 0, 3])
    return mask


def differences(estimates: Array, truth: Array) -> Array:
    """Return (N, 2): the length and the angle (degrees) of ``inv(truth) @ estimate``."""
    if not len(truth):
        return np.empty((0, 2))
    error = inverses(truth) @ estimates
    angles = Rotation.from_matrix(error[:, :3, :3]).magnitude()
    return np.column_stack([np.linalg.norm(error[:, :3, 3], axis=1), np.degrees(angles)])


def fit_rigidly(source: Array, target: Array) -> Array:
    """Return the ``T_target_source`` of least squares between (N, 3) positions (Umeyama)."""
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    rotation = nearest_rotation((target - target_mean).T @ (source - source_mean))
    return rigid(rotation, target_mean - rotation @ source_mean)


def _fit_most(source: Array, target: Array) -> Array:
    """Return the ``T_target_source`` of trimmed least squares between (N, 3) positions."""
    kept = np.ones(len(source), bool)
    for _ in range(TRIMMING_ROUNDS):
        fit = fit_rigidly(source[kept], target[kept])
        misses = np.linalg.norm(transform_points(fit, source) - target, axis=1)
        kept = misses <= np.quantile(misses, AGREEING_SHARE)
    return fit


def statistics(values: Array) -> dict[str, float] | None:
    """Return summary figures of the finite values, or None if there are none."""
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    return {
        "rmse": math.sqrt(np.mean(values**2)),
        "mean": float(values.mean()),
        "median": float(np.median(values)),
        "p99": float(np.percentile(values, 99)),
        "max": float(values.max()),
    }


def inverses(poses: Array) -> Array:
    """Return the inverse of each of (N, 4, 4) rigid transforms."""
    result = poses.copy()
    result[:, :3, :3] = poses[:, :3, :3].transpose(0, 2, 1)
    result[:, :3, 3] = -np.einsum("nij,nj->ni", result[:, :3, :3], poses[:, :3, 3])
    return result


def _steps(poses: Array) -> Array:
    steps: Array = inverses(poses[:-1]) @ poses[1:]
    return steps
