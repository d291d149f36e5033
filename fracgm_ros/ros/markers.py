"""A registration's matches, and a map's loops, as lines for RViz."""

from __future__ import annotations

import math

import numpy as np
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from fracgm_ros.geometry import Array, invert, transform_points
from fracgm_ros.registration.result import Registration

# Lines drawn of each kind. Building a point takes rclpy about 10 us, and more lines show no more.
MAX_LINES = 300
# Line widths in noise bounds, so that they suit a table top and a street alike.
INLIER_WIDTH, OUTLIER_WIDTH = 0.3, 0.05


def match_markers(header: Header, result: Registration, T_parent_source: Array) -> MarkerArray:
    """Return lines from aligned source points to their matches: inliers green, the rest red."""
    T_parent_target = T_parent_source @ invert(result.transform)
    starts = transform_points(T_parent_source, result.matches[:, 0])
    ends = transform_points(T_parent_target, result.matches[:, 1])
    lines = np.stack([starts, ends], axis=1)
    inliers, outliers = lines[result.inliers], np.delete(lines, result.inliers, axis=0)
    green, red = ColorRGBA(g=0.9, a=1.0), ColorRGBA(r=0.9, a=0.3)
    return MarkerArray(
        markers=[
            _line_list(header, "inliers", inliers, green, INLIER_WIDTH * result.noise_bound),
            _line_list(header, "outliers", outliers, red, OUTLIER_WIDTH * result.noise_bound),
        ]
    )


def loop_markers(header: Header, lines: Array, width: float) -> MarkerArray:
    """Return (L, 2, 3) lines between the key frames of loops, in orange."""
    orange = ColorRGBA(r=0.9, g=0.5, a=1.0)
    return MarkerArray(markers=[_line_list(header, "loops", lines, orange, width)])


def _line_list(header: Header, name: str, lines: Array, color: ColorRGBA, width: float) -> Marker:
    lines = lines[np.isfinite(lines).all(axis=(1, 2))]
    shown = lines[:: max(1, math.ceil(len(lines) / MAX_LINES))]
    marker = Marker(header=header, ns=name, type=Marker.LINE_LIST, color=color)
    marker.action = Marker.ADD if len(shown) else Marker.DELETE
    marker.scale.x = float(width)
    marker.points = [Point(x=x, y=y, z=z) for x, y, z in shown.reshape(-1, 3).tolist()]
    return marker
