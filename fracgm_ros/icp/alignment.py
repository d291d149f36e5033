"""The last step of every mode that has clouds: fine alignment, degeneracy and covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracgm_ros.geometry import Array
from fracgm_ros.icp.association import Fit
from fracgm_ros.icp.covariance import pose_covariance
from fracgm_ros.icp.degeneracy import Degeneracy, find_degeneracy
from fracgm_ros.icp.fine import FineAlignment, align_finely
from fracgm_ros.icp.pair import CloudPair
from fracgm_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class Alignment:
    """A source aligned to a target.

    Attributes:
        pose: 4x4, between the centred clouds.
        fine: FracGM's answer, with weights at the scale of the noise.
        measured: the fit of that answer at `INLIER_SCALE`, which no setting changes.
    """

    pair: CloudPair
    pose: Array
    fine: FineAlignment
    measured: Fit
    degeneracy: Degeneracy

    @cached_property
    def transform(self) -> Array:
        """The 4x4 ``T_target_source``."""
        return self.pair.uncentred(self.pose)

    @cached_property
    def covariance(self) -> Array:
        """The 6x6 covariance of `transform`, in ROS's order."""
        return pose_covariance(self.pair, self.fine.fit, self.degeneracy)

    def carried(self, prior: Array, knows_rotation: bool = True) -> Alignment:
        """Return the alignment with the 4x4 ``T_target_source`` `prior` in degenerate directions.

        If the prior's rotation is a mere assumption, even a weak measurement overrules it.
        """
        if not self.degeneracy.num_degenerate:
            return self
        source, goal = self.pair.source, self.pair.in_model(self.pair.centred(prior)[None])[0]
        sensor = np.zeros(3) if source.viewpoint is None else source.viewpoint
        pose = self.degeneracy.carried(self.pose, goal, sensor, source.radius, knows_rotation)
        return replace(self, pose=pose)


def align_pair(pair: CloudPair, pose: Array, settings: Settings) -> Alignment:
    """Align finely from a 4x4 `pose` between the centred clouds."""
    fine = align_finely(pair, pose, settings)
    measured = pair.measure(fine.fit.poses)
    return Alignment(pair, fine.fit.poses[0], fine, measured, find_degeneracy(pair, measured))
