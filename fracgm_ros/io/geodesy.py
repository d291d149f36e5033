"""Latitude, longitude and altitude as metres."""

from __future__ import annotations

import numpy as np

from fracgm_ros.errors import InputError
from fracgm_ros.geometry import Array

# WGS 84: the equator's radius in metres, and the flattening.
EQUATOR_RADIUS, FLATTENING = 6_378_137.0, 1 / 298.257_223_563


def east_north_up(fixes: Array) -> Array:
    """Return (N, 3) metres from the first of (N, 3) fixes: degrees north, degrees east, metres."""
    if (np.abs(fixes[:, :2]) > (90, 360)).any():
        raise InputError(f"latitude and longitude must be degrees, got {fixes[0, :2].tolist()}")
    latitude, longitude = np.radians(fixes[:, :2].T)
    squared_eccentricity = FLATTENING * (2 - FLATTENING)
    normal_radius = EQUATOR_RADIUS / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
    up = np.column_stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ]
    )
    from_centre = (normal_radius + fixes[:, 2])[:, None] * up
    from_centre[:, 2] -= squared_eccentricity * normal_radius * up[:, 2]
    east = np.array([-np.sin(longitude[0]), np.cos(longitude[0]), 0.0])
    axes = np.array([east, np.cross(up[0], east), up[0]])
    metres: Array = np.einsum("ij,nj->ni", axes, from_centre - from_centre[0])
    return metres
