"""Refinement of one guessed pose against one reference, with no features, and its evidence."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.geometry import Array, invert, rigid, screw
from fracgm_ros.icp.association import Fit, refine
from fracgm_ros.icp.covariance import pose_covariance
from fracgm_ros.icp.degeneracy import Freedom, find_freedom, name_free_motions
from fracgm_ros.icp.fine import MEASURE_SCALE, SAMPLES
from fracgm_ros.odometry.motion import twist_of
from fracgm_ros.validation.scoring import LOOK, Comparison

# Voxels. The last steps heed only patches that fit within the sensor's noise. Those across an
# edge err the same way in every scan, and would add up to drift.
POLISH_SCALES = (0.2, 0.1, 0.05, 0.05, 0.05, 0.05)
# Sine of the angle between a ray and a patch. The points of a single ring span a plane that holds
# their rays, whatever they lie on; it tilts with the sensor, and would add up to drift in pitch.
MIN_INCIDENCE = 0.04
# Where a lidar's rings cross an edge, patches tilt. These travel with the sensor, and so vote for
# "did not move". In a bare corridor they are worth up to 13 patches and 1 % of all information,
# and draw in a pose that is a voxel or two away.
PATTERN_HOLD, PATTERN_SHARE, PATTERN_REACH = 25.0, 0.015, 1.5


class Alignment(NamedTuple):
    """A scan on a reference."""

    transform: Array  # 4x4 T_reference_scan
    covariance: Array  # 6x6, as a Registration's
    free: int  # directions that no surface holds
    free_motions: str  # those in words
    hold: Array  # 3x3 sum of n n^T over the patches that fit, in the scan's frame
    coverage: float  # share of the scan that lies near the reference's surfaces
    overlap: float  # share of the smaller cloud that fits
    agreement: float  # share of what lies near that fits
    seen_through: float  # patches in space seen to be empty, for each that fits; inf if unknown
    rmse: float


def align(scan: Pyramid, reference: Pyramid, start: Array, prior: Array, level: int) -> Alignment:
    """Refine the 4x4 ``T_reference_scan`` `start`, from an even `level` of the reference down.

    In directions that no surface holds, the result is `prior`.
    """
    pair = Comparison(scan, reference, threads=1)
    poses = pair.centred(start)[None]
    for coarse in range(level, -1, -2):
        poses = pair.fit(poses, coarse, LOOK.samples, LOOK.scales).poses
    fit = pair.fit(_polish(pair, poses), 0, SAMPLES, [MEASURE_SCALE])
    freedom = find_freedom(pair, fit, SAMPLES, MEASURE_SCALE)
    freedom = _doubt_standstill(pair, fit, freedom)
    transform = _carry(pair, fit, freedom, prior)

    evidence = pair.weigh(fit.poses, [0], LOOK._replace(scales=LOOK.scales[-1:]))
    seen_through = evidence.seen_through[0] / (evidence.fitting[0] + 1)
    stride, fitting, near = pair.stride(SAMPLES), float(fit.fitting[0]), float(fit.near[0])
    return Alignment(
        transform,
        pose_covariance(pair, fit, freedom, stride),
        freedom.free,
        name_free_motions(freedom) if freedom.free else "",
        hold=stride * transform[:3, :3].T @ fit.information[0, :3, :3] @ transform[:3, :3],
        coverage=stride * near / len(pair.source.patches),
        overlap=min(stride * fitting / pair.smaller, 1.0),
        agreement=fitting / (near + 1),
        seen_through=float(seen_through) if pair.signed else math.inf,
        rmse=fit.rmse,
    )


def _polish(pair: Comparison, poses: Array) -> Array:
    """Refine a (1, 4, 4) pose at the scale of the noise, without patches that are seen edge on."""
    samples = np.ascontiguousarray(pair.source.patches[:: pair.stride(SAMPLES)])
    if pair.source.viewpoint is not None:
        rays = pair.source.viewpoint - samples[:, :3]
        facing = np.einsum("ni,ni->n", rays, samples[:, 3:])
        samples = samples[facing**2 > MIN_INCIDENCE**2 * np.einsum("ni,ni->n", rays, rays)]
    scales = [scale * pair.voxel_size for scale in (*POLISH_SCALES, MEASURE_SCALE)]
    return refine(poses, samples, pair.target.surface(0), scales, pair.signed).poses


def _doubt_standstill(pair: Comparison, fit: Fit, freedom: Freedom) -> Freedom:
    """Free also the motions in which only the scan pattern may hold the scan at its reference."""
    weak = freedom.information < min(PATTERN_HOLD, PATTERN_SHARE * freedom.information.sum())
    still = np.abs(_amounts(pair, fit, freedom, np.eye(4))) < PATTERN_REACH * pair.voxel_size
    free = max(freedom.free, int(np.flatnonzero(weak & still).max(initial=-1)) + 1)
    return freedom._replace(grip=freedom.grip - weak * PATTERN_HOLD / 2, free=free)


def _carry(pair: Comparison, fit: Fit, freedom: Freedom, prior: Array) -> Array:
    """Return the fit's ``T_reference_scan``, slid along its free motions to `prior`."""
    pose = fit.poses[0]
    if freedom.free:
        free, pivot = slice(freedom.free), rigid(None, fit.pivots[0])
        slide = freedom.motions[:, free] @ _amounts(pair, fit, freedom, prior)[free]
        pose = pivot @ screw(slide) @ invert(pivot) @ pose
    return pair.uncentred(pose)


def _amounts(pair: Comparison, fit: Fit, freedom: Freedom, goal: Array) -> Array:
    """Return the (6,) lengths of the principal motions that lead from the fit to `goal`."""
    pivot = rigid(None, fit.pivots[0])
    way = invert(pivot) @ pair.centred(goal) @ invert(fit.poses[0]) @ pivot
    amounts: Array = np.linalg.solve(freedom.motions, twist_of(way))
    return amounts
