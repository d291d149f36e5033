"""Robust point cloud registration with FPFH and FracGM.

Every transform is a 4x4 ``T_target_source``: ``p_target = T @ p_source``.
Names load on first use, so that importing the package does not import Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fracgm_ros.io.cloud_files import read_cloud
    from fracgm_ros.localization import Localizer
    from fracgm_ros.mapping import Mapper
    from fracgm_ros.odometry import Odometry
    from fracgm_ros.registration.clouds import register
    from fracgm_ros.registration.correspondences import register_correspondences
    from fracgm_ros.registration.local import align
    from fracgm_ros.solver.general import solve_geman_mcclure
    from fracgm_ros.solver.pose_graph import solve_pose_graph
    from fracgm_ros.solver.registration import solve_registration
    from fracgm_ros.solver.rotation import solve_rotation

__version__ = "0.1.0"

__all__ = [
    "Localizer",
    "Mapper",
    "Odometry",
    "align",
    "read_cloud",
    "register",
    "register_correspondences",
    "solve_geman_mcclure",
    "solve_pose_graph",
    "solve_registration",
    "solve_rotation",
]

_MODULE_OF = {
    "Localizer": "localization",
    "Mapper": "mapping",
    "Odometry": "odometry",
    "align": "registration.local",
    "read_cloud": "io.cloud_files",
    "register": "registration.clouds",
    "register_correspondences": "registration.correspondences",
    "solve_geman_mcclure": "solver.general",
    "solve_pose_graph": "solver.pose_graph",
    "solve_registration": "solver.registration",
    "solve_rotation": "solver.rotation",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
