"""Our registration and its peers behind one call. Each gets raw points and the same voxel size."""

from __future__ import annotations

import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from fracgm_ros import register
from fracgm_ros.geometry import Array, rigid

OURS, KISS, RANSAC = "fracgm_ros", "KISS-Matcher", "Open3D RANSAC + ICP"
# Voxels: the radii and the threshold of Open3D's global registration tutorial.
NORMAL_RADIUS, FPFH_RADIUS, MAX_DISTANCE = 2.0, 5.0, 1.5


class Answer(NamedTuple):
    """A method's ``T_target_source``, whether it vouches for it, and seconds per stage."""

    transform: Array
    accepted: bool
    seconds: float
    stages: dict[str, float]


Method = Callable[[Array, Array, float], Answer]


def ours(source: Array, target: Array, voxel_size: float, threads: int = 0) -> Answer:
    """Timed around the whole call."""
    start = time.perf_counter()
    result = register(source, target, voxel_size, threads=threads)
    seconds = time.perf_counter() - start
    stages = {name: value for name, value in result.timings.items() if name != "total"}
    return Answer(result.transform, result.accepted, seconds, stages)


def kiss_matcher(source: Array, target: Array, voxel_size: float) -> Answer:
    """Timed by the sum of its own stage timers, which leaves out its slow Python binding."""
    import kiss_matcher as kiss

    scale = 1.0 if voxel_size >= 0.01 else 100.0  # it refuses small voxels
    matcher = kiss.KISSMatcher(kiss.KISSMatcherConfig(scale * voxel_size))
    found = matcher.estimate(*((scale * cloud).astype(np.float32) for cloud in (source, target)))
    names = "processing", "extraction", "rejection", "matching", "solver"
    stages = {name: getattr(matcher, f"get_{name}_time")() for name in names}
    transform = rigid(found.rotation, np.ravel(found.translation) / scale)
    return Answer(transform, bool(found.valid), sum(stages.values()), stages)


def open3d_ransac(source: Array, target: Array, voxel_size: float) -> Answer:
    """Mutual matches, edge length and distance checks, at most 100,000 iterations; then ICP."""

    def solve(tools: Any, *inputs: Any) -> Any:
        distance = MAX_DISTANCE * voxel_size
        checks = [
            tools.CorrespondenceCheckerBasedOnEdgeLength(0.9),
            tools.CorrespondenceCheckerBasedOnDistance(distance),
        ]
        criteria = tools.RANSACConvergenceCriteria(100_000, 0.999)
        rough = tools.registration_ransac_based_on_feature_matching(
            *inputs, True, distance, checkers=checks, criteria=criteria
        )
        point_to_plane = tools.TransformationEstimationPointToPlane()
        return tools.registration_icp(*inputs[:2], distance, rough.transformation, point_to_plane)

    return _with_open3d_features(source, target, voxel_size, solve)


def open3d_fgr(source: Array, target: Array, voxel_size: float) -> Answer:
    """Fast Global Registration, with the tutorial's threshold of half a voxel."""

    def solve(tools: Any, *inputs: Any) -> Any:
        option = tools.FastGlobalRegistrationOption(maximum_correspondence_distance=voxel_size / 2)
        return tools.registration_fgr_based_on_feature_matching(*inputs, option)

    return _with_open3d_features(source, target, voxel_size, solve)


def _with_open3d_features(
    source: Array, target: Array, voxel_size: float, solve: Callable[..., Any]
) -> Answer:
    """Normals face the origin, as ours do. Open3D gives no verdict, so all is accepted."""
    import open3d

    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    open3d.utility.random.seed(0)
    tools, search = open3d.pipelines.registration, open3d.geometry.KDTreeSearchParamHybrid
    start, clouds, features = time.perf_counter(), [], []
    for points in source, target:
        cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
        cloud = cloud.voxel_down_sample(voxel_size)
        cloud.estimate_normals(search(NORMAL_RADIUS * voxel_size, 30))
        cloud.orient_normals_towards_camera_location()
        clouds.append(cloud)
        features.append(tools.compute_fpfh_feature(cloud, search(FPFH_RADIUS * voxel_size, 100)))
    described = time.perf_counter()
    transform = np.array(solve(tools, *clouds, *features).transformation)
    stages = {"features": described - start, "solver": time.perf_counter() - described}
    return Answer(transform, True, sum(stages.values()), stages)


_ALL: dict[str, tuple[Method, str]] = {
    OURS: (ours, "fracgm_ros"),
    KISS: (kiss_matcher, "kiss_matcher"),
    RANSAC: (open3d_ransac, "open3d"),
    "Open3D FGR": (open3d_fgr, "open3d"),
}
METHODS = {name: method for name, (method, module) in _ALL.items() if find_spec(module)}
ABSENT = [name for name in _ALL if name not in METHODS]
