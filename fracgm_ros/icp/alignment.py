"""The last step of every mode that has clouds: fine alignment, degeneracy and covariance."""

from __future__ import annotations

from dataclasses import dataclass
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


def align_pair(
    pair: CloudPair, pose: Array, settings: Settings, prior: Array | None = None
) -> Alignment:
    """Align finely from a 4x4 `pose`. In degenerate directions the result is `prior`, if given.

    Both poses are between the centred clouds.
    """
    fine = align_finely(pair, pose, settings)
    measured = pair.measure(fine.fit.poses)
    degeneracy, pose = find_degeneracy(pair, measured), fine.fit.poses[0]
    if prior is not None and degeneracy.num_degenerate:
        source = pair.source
        sensor = np.zeros(3) if source.viewpoint is None else source.viewpoint
        pose = degeneracy.carried(pose, pair.in_model(prior[None])[0], sensor, source.radius)
    return Alignment(pair, pose, fine, measured, degeneracy)
