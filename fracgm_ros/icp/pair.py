"""Two clouds. Poses between them map the centred source into the centred target."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracgm_ros.cloud.cleaning import even_sample
from fracgm_ros.cloud.pyramid import Pyramid
from fracgm_ros.cloud.range_image import classify_by_range
from fracgm_ros.consensus.hypotheses import NUM_PROBES, pose_coordinates
from fracgm_ros.geometry import Array, rigid
from fracgm_ros.icp.association import Fit
from fracgm_ros.icp.coarse import align_coarsely
from fracgm_ros.solver.motion import motion_model, nearest_start

# Surfels of the smaller cloud that the fine alignment and the final measurement use.
FINE_SAMPLES = 3000
# Voxels: the robust scale at which a pose is measured. Any sensor's noise is within it.
INLIER_SCALE = 0.5
# Voxels by which the source's points must move for two poses to be different ones.
DISTINCT_POSES = 4.0


class CloudPair:
    """Two clouds at one voxel size.

    Attributes:
        num_viewpoints: how many of the two clouds have a known sensor position.
        signed: whether both do, so that the signs of their normals can be compared.
        motion: the motion model; every pose that is aligned is one of it.
        smaller_size: the number of surfels in the smaller cloud.
    """

    def __init__(
        self, source: Pyramid, target: Pyramid, threads: int = 1, motion: str = "auto"
    ) -> None:
        self.is_2d = source.is_2d and target.is_2d
        self.motion = motion_model(motion, self.is_2d)
        self.source, self.target, self.threads = source, target, threads
        self.voxel_size = target.voxel_size
        self.num_viewpoints = (source.viewpoint is not None) + (target.viewpoint is not None)
        self.signed = self.num_viewpoints == 2
        self.smaller_size = min(len(source.surfels), len(target.surfels))

    def centred(self, T_target_source: Array) -> Array:
        """Return the pose between the centred clouds for a transform between their own frames."""
        rotation, translation = T_target_source[:3, :3], T_target_source[:3, 3]
        return rigid(rotation, translation + rotation @ self.source.centre - self.target.centre)

    def uncentred(self, pose: Array) -> Array:
        """Return the ``T_target_source`` for a pose between the centred clouds, or for many."""
        moved = pose.copy()
        moved[..., :3, 3] += self.target.centre - pose[..., :3, :3] @ self.source.centre
        return moved

    def in_model(self, poses: Array) -> Array:
        """Return the poses of the motion model from which to align, for any (H, 4, 4) poses."""
        return nearest_start(poses, self.motion, self.source.centre[2] - self.target.centre[2])

    def stride(self, num_samples: int) -> int:
        """Return how many surfels each sample stands for if the smaller cloud gives so many."""
        return max(1, round(self.smaller_size / num_samples))

    def align_coarsely(
        self, poses: Array, level: int, num_samples: int, scales: Sequence[float]
    ) -> Fit:
        """Align (H, 4, 4) poses to a level of the target; `scales` are in its cells."""
        samples = self.source.every(self.stride(num_samples))
        lengths = [scale * self.target.cell_size(level) for scale in scales]
        index = self.target.index(level)
        return align_coarsely(
            self.in_model(poses), samples, index, lengths, self.signed, self.motion
        )

    def fine_samples(self) -> Array:
        """Return (N, 6) source surfels whose normals can be trusted."""
        return self.source.every(self.stride(FINE_SAMPLES), reliable=True)

    def measure(self, poses: Array) -> Fit:
        """Return how the fine samples fit under (H, 4, 4) poses, which stay as they are."""
        scales = [INLIER_SCALE * self.voxel_size]
        return align_coarsely(poses, self.fine_samples(), self.target.index(0), scales, self.signed)

    def classify_by_range(self, poses: Array, num_samples: int, clearance: float) -> Array:
        """Count surfels in front of, on and behind what the other sensor saw, by `clearance`.

        Returns (`num_viewpoints`, H, 3) for (H, 4, 4) poses. Those in front violate free space.
        """
        stride, source, target = self.stride(num_samples), self.source, self.target
        sides = (source, target, poses), (target, source, np.linalg.inv(poses))
        counts = [
            classify_by_range(moves, cloud.every(stride), *image, clearance)
            for cloud, other, moves in sides
            if (image := other.range_image()) is not None
        ]
        scaled: Array = stride * np.reshape(counts, (len(counts), len(poses), 3))
        return scaled

    def count_violations(self, poses: Array, num_samples: int, clearance: float) -> Array:
        """Return (H,) free-space violations: the mean of the sides that have a viewpoint."""
        counts = self.classify_by_range(poses, num_samples, clearance)
        violations: Array = counts[:, :, 0].sum(axis=0) / max(len(counts), 1)
        return violations

    def separation(self, pose: Array, other: Array) -> float:
        """Return how far apart two 4x4 poses are; over 1, they are different ones."""
        ours, theirs = self.coordinates(np.array([pose, other]))
        return float(np.linalg.norm(ours - theirs))

    def coordinates(self, poses: Array) -> Array:
        """Return one vector per pose. Two poses are different if theirs lie more than 1 apart."""
        source = self.source
        probes = source.cached(("probes",), lambda: even_sample(source.surfels, NUM_PROBES)[:, :3])
        return pose_coordinates(poses, probes, np.array(DISTINCT_POSES * self.voxel_size))
