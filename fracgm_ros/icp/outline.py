"""What outlines add: an object that slides along its own faces still runs into free space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.pair import FINE_SAMPLES

# Voxels: the slides that are tried each way, and how far a surfel must stand out to be counted.
MAX_SLIDE, CLEARANCE = 7, 3.0
# Both ends must have this many times the fewest violations, plus so many: more than chance gives.
MIN_RISE, MIN_VIOLATIONS = 3.0, 10.0
# A slide is possible while it has no more than this share of the lesser rise.
POSSIBLE_SHARE = 0.25


def bound_by_outline(alignment: Alignment) -> Alignment:
    """Return the alignment with what free space says of a lone degenerate direction.

    If slides either way violate it, the pose moves to the middle of those that stay possible, and
    half their span becomes its `leeway`.
    """
    pair, degeneracy = alignment.pair, alignment.degeneracy
    if degeneracy.num_degenerate != 1 or not pair.signed or pair.is_2d:
        return alignment
    slides = np.arange(-MAX_SLIDE, MAX_SLIDE + 1.0)[:, None] * pair.voxel_size
    poses = np.array([degeneracy.moved(alignment.pose, slide) for slide in slides])
    counts = pair.count_violations(poses, FINE_SAMPLES, CLEARANCE * pair.voxel_size)
    fewest, at_ends = counts.min(), min(counts[0], counts[-1])
    if at_ends < MIN_RISE * fewest + MIN_VIOLATIONS:
        return alignment
    possible = slides[counts <= fewest + POSSIBLE_SHARE * (at_ends - fewest)]
    leeway = (np.ptp(possible) + pair.voxel_size) / 2
    pose = degeneracy.moved(alignment.pose, (possible[0] + possible[-1]) / 2)
    return replace(alignment, pose=pose, degeneracy=degeneracy._replace(leeway=float(leeway)))
