"""How well poses explain two clouds: what fits, how firmly, and what contradicts it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.cloud.range_image import count_sightings
from fracgm_ros.compute.threads import run_ranges
from fracgm_ros.geometry import Array, rigid
from fracgm_ros.icp.association import Fit, refine

# A patch in space that the other scan saw through outweighs this many that merely do not fit.
SEEN_THROUGH_WEIGHT = 10.0
# Voxels by which the source's points must move for two poses to be different ones.
DISTINCT = 4.0
# Source patches by which that movement is measured.
PROBES = 12
# Samples, over all poses, from which a second thread saves more than it costs to wake.
THREADED_SAMPLES = 6000


class Effort(NamedTuple):
    """How closely to look. Lengths are in voxels, or in cells on a coarser level."""

    samples: int  # patches taken from the smaller cloud; the larger is sampled as densely
    scales: tuple[float, ...]  # of the refinement's steps, and last of the measurement
    clearance: float  # how far in front of a seen surface a patch must be to contradict it


GLANCE = Effort(250, (1.0, 0.7, 0.5), 1.5)
LOOK = Effort(1000, (1.0, 0.7, 0.7), 2.0)


class Evidence(NamedTuple):
    """H poses between the centred clouds; counts are in patches of the finest level."""

    poses: Array  # (H, 4, 4)
    fitting: Array  # patches that lie on the other cloud's surface
    seen_through: Array  # patches in space that the other sensor saw to be empty
    score: Array

    def take(self, chosen: Array | slice) -> Evidence:
        """Return the evidence of some poses."""
        return Evidence(*(column[chosen] for column in self))


def joined(parts: Sequence[Evidence]) -> Evidence:
    """Return the evidence of all poses of `parts`."""
    return Evidence(*map(np.concatenate, zip(*parts, strict=True)))


class Comparison:
    """Two clouds, and the tests of poses that map the centred source into the centred target."""

    def __init__(self, source: Pyramid, target: Pyramid, threads: int, solid: bool = False):
        """With `solid`, only the source's solid patches are fitted."""
        self._moving = source.solid() if solid else source.patches
        self.source, self.target, self.threads = source, target, threads
        self.voxel_size = target.voxel_size
        self.views = (source.viewpoint is not None) + (target.viewpoint is not None)
        self.signed = self.views == 2
        self.smaller = min(len(source.patches), len(target.patches))
        self._probes = np.insert(even_sample(source.patches, PROBES)[:, :3], 3, 1.0, axis=1)

    def centred(self, T_target_source: Array) -> Array:
        """Return the pose between the centred clouds for a transform between their own frames."""
        rotation, translation = T_target_source[:3, :3], T_target_source[:3, 3]
        return rigid(rotation, translation + rotation @ self.source.centre - self.target.centre)

    def uncentred(self, pose: Array) -> Array:
        """Return the ``T_target_source`` for a pose between the centred clouds."""
        return rigid(
            pose[:3, :3], pose[:3, 3] + self.target.centre - pose[:3, :3] @ self.source.centre
        )

    def stride(self, samples: int) -> int:
        """Return how many patches each sample stands for."""
        return max(1, round(self.smaller / samples))

    def fit(self, poses: Array, level: int, samples: int, scales: Sequence[float]) -> Fit:
        """Refine (H, 4, 4) poses against a level of the target; `scales` are in its cells."""
        patches = np.ascontiguousarray(self._moving[:: self.stride(samples)])
        lengths = [scale * self.target.cell_size(level) for scale in scales]
        return refine(poses, patches, self.target.surface(level), lengths, self.signed)

    def weigh(self, poses: Array, levels: Sequence[int], effort: Effort) -> Evidence:
        """Refine the poses through `levels`, coarse to fine, and score them on the last.

        ``score = grip * (fitting / (near + 10 seen_through))^3``. Grip, the cube root of the
        determinant of ``sum n n^T`` over what fits, grows only with surfaces that face three
        ways: plain overlap would favour any pose that lays floor on floor.
        """

        def weigh_some(start: int, stop: int) -> Evidence:
            moved = poses[start:stop]
            for level in levels[:-1]:
                moved = self.fit(moved, level, GLANCE.samples, GLANCE.scales).poses
            fit = self.fit(moved, levels[-1], effort.samples, effort.scales)
            moved = fit.poses
            clearance = effort.clearance * self.target.cell_size(levels[-1])
            stride = self.stride(effort.samples)
            seen_through = self._seen_through(moved, stride, clearance)
            grip = np.cbrt(np.abs(np.linalg.det(fit.information[:, :3, :3])))
            agreement = fit.fitting / (fit.near + SEEN_THROUGH_WEIGHT * seen_through + 1)
            score = stride * grip * agreement**3
            return Evidence(moved, stride * fit.fitting, stride * seen_through, score)

        for level in levels:
            self.target.surface(level)  # built once, before the threads ask for it
        threads = self.threads if len(poses) * effort.samples >= THREADED_SAMPLES else 1
        return joined(run_ranges(weigh_some, len(poses), threads))

    def places(self, poses: Array) -> Array:
        """Return one vector per pose. Two poses are different if theirs lie more than 1 apart."""
        moved = (poses[:, :3] @ self._probes.T).reshape(len(poses), 3 * len(self._probes))
        places: Array = moved / (DISTINCT * self.voxel_size * np.sqrt(len(self._probes)))
        return places

    def _seen_through(self, poses: Array, stride: int, clearance: float) -> Array:
        """Count each cloud's samples in the other's empty space; the mean of the known sides."""
        sides = ((poses, self.source, self.target), (None, self.target, self.source))
        counts = []
        for moves, cloud, other in sides:
            if (view := other.view()) is not None:
                moves = np.linalg.inv(poses) if moves is None else moves
                samples = np.ascontiguousarray(cloud.patches[::stride])
                counts.append(count_sightings(moves, samples, *view, clearance)[:, 0])
        return sum(counts, np.zeros(len(poses))) / max(len(counts), 1)
