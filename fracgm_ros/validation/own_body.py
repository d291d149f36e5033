"""Whether a pose rests on the sensor's own vehicle, which fits itself wherever that has gone."""

from __future__ import annotations

import numpy as np

from fracgm_ros.icp.alignment import Alignment
from fracgm_ros.icp.association import POINT
from fracgm_ros.solver.point_to_plane import JACOBIAN, WEIGHT

# The pose rests on the near field if that gives this share of the least information.
MAX_NEAR_SHARE = 0.25


def rests_on_near_field(alignment: Alignment) -> bool:
    """Return whether the pose is the identity, and held there by what lies close to the sensor."""
    pair, table = alignment.pair, alignment.measured.table
    sensor = pair.target.viewpoint
    if sensor is None or pair.separation(alignment.pose, pair.centred(np.eye(4))) > 1:
        return False
    along = np.einsum("i,in->n", alignment.degeneracy.directions[:, 0], table[JACOBIAN])
    information = table[WEIGHT] * along**2
    is_near = np.linalg.norm(table[POINT].T - sensor, axis=1) < pair.target.near_field
    return bool(information[is_near].sum() > MAX_NEAR_SHARE * information.sum())
