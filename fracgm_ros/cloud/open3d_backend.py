"""Open3D's normals and FPFH, for ``features="open3d"``."""

from __future__ import annotations

from typing import Any

import numpy as np

from fracgm_ros.errors import MissingDependencyError
from fracgm_ros.geometry import Array


def open3d_normals(points: Array, radius: float) -> Array:
    """Return (N, 3) unit normals of either sign."""
    open3d = _import_open3d()
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamRadius(radius))
    return np.array(cloud.normals)


def open3d_fpfh(points: Array, normals: Array, radius: float) -> Array:
    """Return (N, 33) float32 histograms."""
    open3d = _import_open3d()
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    cloud.normals = open3d.utility.Vector3dVector(normals)
    search = open3d.geometry.KDTreeSearchParamRadius(radius)
    histograms = open3d.pipelines.registration.compute_fpfh_feature(cloud, search).data
    return np.array(histograms.T, np.float32)


def _import_open3d() -> Any:
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise MissingDependencyError(
            f"features 'open3d' needs Open3D, which does not load ({error}). Install it with "
            "'pip install open3d-cpu' and 'apt install libusb-1.0-0 libegl1 libgl1 libgomp1', "
            "or use features 'native'"
        ) from error
    return open3d
