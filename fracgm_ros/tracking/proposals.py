"""Other poses to align from, which cost far less than a global search."""

from __future__ import annotations

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.geometry import rigid
from fracgm_ros.tracking.alignment import WIDEST_REACH, ScanFit
from fracgm_ros.tracking.hypotheses import DISTINCT, TrackedPose
from fracgm_ros.tracking.kernels import count_facing
from fracgm_ros.tracking.sensor import Proposal
from fracgm_ros.tracking.state import difference

# Under this share of the inliers facing one way, a scan may fit as well elsewhere along that way.
WEAK_SHARE = 0.05
# A slide goes this many standard deviations of the prediction each way, and between the two
# numbers of voxels.
SLIDE_SIGMAS, SHORTEST_SLIDE, LONGEST_SLIDE = 3.0, 15, 40
# The samples that are slid; the peaks that are proposed, and their least share of the highest.
SLID_SAMPLES, PEAKS, LEAST_PEAK = 300, 3, 0.5
# The least information, in samples, that a peak must have.
LEAST_FACING = 1.0


def changes_of_motion(best: TrackedPose, voxel_size: float) -> list[Proposal]:
    """Return the prediction, the same without its rotation, and a sudden stop, if they differ."""
    predicted, origin = best.prediction.state.pose, best.prediction.origin.pose
    poses = [predicted]
    for pose in rigid(origin[:3, :3], predicted[:3, 3]), origin:
        gaps = (best.view.displacement(difference(pose, other)) for other in poses)
        poses += [pose] * (min(gaps) > DISTINCT * voxel_size)
    return [Proposal(pose) for pose in poses[best.fit.began_wide :]]


def may_slide(best: TrackedPose) -> bool:
    """Return whether a weak direction may be fixed elsewhere than the alignment could reach.

    That is so if the prediction is vague; or if little fixes it here, as a wheel may have slipped.
    """
    fit = best.fit
    room = best.prediction.state.covariance[:3, :3].trace() / fit.residuals.index.voxel_size**2
    is_vague = room > (WIDEST_REACH / 2) ** 2
    return bool(fit.agreement.weakest < WEAK_SHARE and (is_vague or fit.num_weak))


def slides(fit: ScanFit, deviation: float) -> list[Proposal]:
    """Return the places along the weakest translation where many surfaces that face it fit.

    `deviation` is the standard deviation of the predicted position.
    """
    index, count = fit.residuals.index, int(fit.residuals.view.axes[:3].sum())
    weakest = np.append(np.linalg.eigh(fit.normals[:count, :count])[1][:, 0], np.zeros(3 - count))
    steps = min(max(SLIDE_SIGMAS * deviation / index.voxel_size, SHORTEST_SLIDE), LONGEST_SLIDE)
    offsets = np.arange(-round(steps), round(steps) + 1) * index.voxel_size
    # What lies on a surface along the slide stays on it, and tells nothing.
    samples = even_sample(fit.residuals.unless_along(weakest), SLID_SAMPLES)
    way = fit.pose[:3, :3] @ weakest
    counts = count_facing(fit.pose, samples, way, offsets, index)
    heights = counts - np.median(counts)
    is_peak = (counts >= np.roll(counts, 1)) & (counts > np.roll(counts, -1)) & (offsets != 0)
    peaks = np.flatnonzero(is_peak & (heights > max(LEAST_PEAK * heights.max(), LEAST_FACING)))
    peaks = peaks[np.argsort(-counts[peaks], kind="stable")[:PEAKS]]
    return [Proposal(rigid(None, offset * way) @ fit.pose) for offset in offsets[peaks]]
